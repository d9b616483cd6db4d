"""Nodes that are boxes with constraints, bounded by a linear relaxation."""
