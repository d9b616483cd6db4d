"""Rigorous ranges of traced functions and of their derivatives."""
