"""The entry points whose default solver may search: `minimize`, `minimize_convex`, `solve_qp` and their kin."""
