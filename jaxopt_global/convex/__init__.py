"""Bundle and proximal methods, and the convex subproblems of the other classes."""
