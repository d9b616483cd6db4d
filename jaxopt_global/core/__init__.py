"""The vocabulary: problem, solution, status, tolerances, the solver protocol and its loop."""
