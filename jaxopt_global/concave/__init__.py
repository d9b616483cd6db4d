"""Minimising a concave function over a convex set."""
