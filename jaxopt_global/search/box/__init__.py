"""Nodes that are boxes without constraints, bounded by Taylor forms."""
