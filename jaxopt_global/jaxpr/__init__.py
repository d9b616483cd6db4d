"""Traced programs: the insides of JAX, and the ways to evaluate, analyse, rewrite and digest a program."""
