"""Minimising a difference of convex functions."""
