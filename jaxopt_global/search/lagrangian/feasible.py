"""Shrinks a box to what the constraints leave of it. Nodes are on the last axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.backward import propagate_problem
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.kernels.fusing import settled
from jaxopt_global.kernels.linalg import every, some
from jaxopt_global.kernels.records import choose, with_tables
from jaxopt_global.search.box.bounding import Known


class Feasible(NamedTuple):
    box: Interval
    floor: Array  # inf if nothing in the box is feasible and below the ceiling
    rows: Interval  # their ranges
    slack: Array  # every constraint is, even a little beyond the box

    def for_narrowing(self, known: Known) -> Known:
        """A slope rules out a minimiser only where no constraint can be active."""
        return known._replace(
            outside=self.floor == jnp.inf, lipschitz=known.lipschitz & self.slack, smooth=known.smooth & self.slack
        )


class _Outputs(NamedTuple):
    variables: Any
    functions: Any
    whole_rows: Any  # before their limits apply
    undefined: Any
    rough: Any


@with_tables
class Propagation:
    def __init__(self, lowered: Lowered) -> None:
        functions, inequalities, variables, data = lowered[:4]
        graph, rows = functions[0].graph, functions[1:]
        ceiling, self._may_be_slack = graph.variable(), np.bool(inequalities == len(rows))
        narrowed = propagate_problem(functions, inequalities, ceiling)
        box, limited = ([narrowed.get(node, node) for node in group] for group in (variables, functions))
        undefined, rough = regularity.undefined(graph)(*functions), regularity.rough(graph)(*rows)
        self._tape = Tape([variables, [ceiling], data], _Outputs(box, limited, rows, undefined, rough), propagates=True)

    def __call__(self, cells: Array, data: Interval | Array, ceiling: Array) -> Feasible:
        (lo, hi, _), ceiling = jnp.split(cells, 3), ceiling[None]
        table = self._tape.table(Interval(lo, hi), Interval(jnp.full_like(ceiling, -jnp.inf), ceiling), data)
        found = self._tape.read(table)
        empty = some(table[:, 0] > table[:, 1]) | (found.undefined.lo > 0.5)
        slack = every(found.whole_rows.hi < 0) & (found.rough.hi < 0.5) & self._may_be_slack
        box = settled(choose(empty, Interval(lo, hi), found.variables))
        return Feasible(box, jnp.where(empty, jnp.inf, found.functions.lo[0]), found.whole_rows, slack)
