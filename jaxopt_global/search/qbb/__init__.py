"""Nodes that are simplices, bounded by quadratic underestimators."""
