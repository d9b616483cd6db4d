"""Smooth local solves, proximal point and bundle methods."""
