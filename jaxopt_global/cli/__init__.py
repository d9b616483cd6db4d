"""The jaxopt-global command."""
