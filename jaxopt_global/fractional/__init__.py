"""Minimising the largest of several ratios."""
