"""Sweeps on the host: chunks, devices and checkpoints."""
