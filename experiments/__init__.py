"""Benchmarks and worked applications. Run each as `python -m experiments.NAME`."""
