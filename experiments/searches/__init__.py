"""Random searches for false certificates and wrong derivatives."""
