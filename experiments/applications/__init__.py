"""Worked applications."""
