"""Branch and bound outside `jit`, in stages that are compiled once for all functions of a size."""
