"""Cheap nodes for problems with few variables and constraints, bounded by their augmented Lagrangian."""
