"""Bounds for quadratic functions that need not be convex."""
