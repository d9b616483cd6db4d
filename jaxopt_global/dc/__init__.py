"""Concave, DC, reverse-convex and indefinite quadratic problems."""
