"""The engine for formulas: a function as a graph of scalars, and the tape that evaluates it."""
