"""Linear and quadratic programming: the kernel under all the other methods."""
