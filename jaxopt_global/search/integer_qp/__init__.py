"""Branch and bound for an LP or a convex QP with integer variables."""
