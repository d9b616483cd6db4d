"""Problem tracing, the solver protocol, solutions, the loop, batching and small dense linear algebra."""
