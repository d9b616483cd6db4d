"""All that knows the device: the two forms, fusing, batching, block sizes, meshes, and the operation of a solve."""
