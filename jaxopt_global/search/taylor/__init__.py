"""Branch and bound on Taylor models."""
