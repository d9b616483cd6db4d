"""All that knows the version of JAX or the device: fusing, batching, small linear algebra, scatters."""
