"""The one exit of every nonlinear solve: polish, confirm, certify, differentiate."""
