"""Shrinks a box to what the constraints leave of it. Nodes are on the last axis."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once
from jaxopt_global.backend.records import choose, with_tables
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.backward import Contractor, up_to
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.numerics.linalg import every, some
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
        contractor, self._may_be_slack = Contractor(functions, inequalities), np.bool(inequalities == len(rows))
        undefined, rough = regularity.undefined(graph)(*functions), regularity.rough(graph)(*rows)
        outputs = _Outputs(contractor(variables), contractor(functions), rows, undefined, rough)
        self._tape = Tape([variables, [contractor.ceiling], data], outputs, propagates=True)

    def __call__(self, cells: Array, data: Interval | Array, ceiling: Array) -> Feasible:
        lo, hi, _ = jnp.split(cells, 3)
        table = self._tape.table(Interval(lo, hi), up_to(ceiling), data)
        found = self._tape.read(table)
        empty = some(table[:, 0] > table[:, 1]) | (found.undefined.lo > 0.5)
        slack = every(found.whole_rows.hi < 0) & (found.rough.hi < 0.5) & self._may_be_slack
        box = computed_once(choose(empty, Interval(lo, hi), found.variables))
        return Feasible(box, jnp.where(empty, jnp.inf, found.functions.lo[0]), found.whole_rows, slack)
