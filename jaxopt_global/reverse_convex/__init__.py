"""Minimising outside a convex set, and the indefinite QP as a case of that."""
