"""Branch and bound: the node pool, bounds, contraction and branching."""
