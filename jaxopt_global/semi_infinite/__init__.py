"""Convex problems with a constraint for every point of an index box."""
