"""A convex feasible set: separating from it, minimising over it, and enclosing it in a polytope."""
