"""The Lagrangian of a problem, as a node of its graph."""

from collections.abc import Sequence

from jaxopt_global.enclosure.graph.nodes import Node


def lagrangian(functions: Sequence[Node], skips_idle: bool = False) -> tuple[Node, list[Node]]:
    """Adds the weighted constraints to the objective.

    Args:
        functions: the objective, then the constraints.
        skips_idle: whether to leave out a constraint whose multiplier is zero, which may have no finite curvature.

    Returns:
        The sum, and the multipliers as new inputs of the graph.
    """
    objective, *rows = functions
    y = [objective.graph.datum() for _ in rows]
    terms = [w.apply("touch", 0.0).choose(0.0, w * row) if skips_idle else w * row for w, row in zip(y, rows)]
    return objective.graph.total([objective, *terms]), y
