"""Run each as `python -m experiments.run NAME`."""
