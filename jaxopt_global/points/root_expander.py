"""Expands the nodes of a search for roots. Their bound is on the first variable, so the lowest roots keep the slots."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused, stored
from jaxopt_global.backend.padding import EXACT, Padding
from jaxopt_global.backend.records import choose, with_tables
from jaxopt_global.enclosure.graph import logic, regularity
from jaxopt_global.enclosure.graph.backward import propagate
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.nan import from_infinite_data
from jaxopt_global.enclosure.graph.nodes import Node
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, meet
from jaxopt_global.numerics import linalg as la
from jaxopt_global.points import balls, dividing
from jaxopt_global.points.blow_up import blown_up
from jaxopt_global.points.krawczyk import Image, krawczyk
from jaxopt_global.search import bisect
from jaxopt_global.search.box.expander import TapedExpander
from jaxopt_global.search.finds import find_in
from jaxopt_global.search.forest import Block, Expansion
from jaxopt_global.search.part_data import PartData


class _Enclosed(NamedTuple):
    undefined: Any
    rough: Any
    at_centre: Any
    jacobian: Any
    narrowed: Any  # the variables
    needed: Any  # sets that a root would not leave empty


@with_tables
class RootExpander(TapedExpander):
    """Discards boxes without a root, and isolates the roots by Krawczyk's test. It reads `PartData`."""

    def __init__(self, lowered: Lowered, padding: Padding = EXACT) -> None:
        (_, *residuals), _, variables, data = lowered[:4]
        graph, self.size = variables[0].graph, len(variables)
        centre, narrowed = [graph.variable() for _ in variables], propagate([(f, graph.zero) for f in residuals])
        directions, at_poles = blown_up(residuals)
        needed = [*(narrowed[f] for f in residuals), *_clear_of_poles(narrowed), *at_poles]
        needed += [graph.zero] * (padding.conditions(len(needed)) - len(needed))
        directions += [graph.variable() for _ in range(padding.conditions(len(directions)) - len(directions))]
        outputs = _Enclosed(
            regularity.undefined(graph)(*residuals),
            logic.either(regularity.rough(graph)(*residuals), from_infinite_data(residuals)),
            graph.substitute(residuals, dict(zip(variables, centre))),
            Differentiator(variables).jacobian(residuals),
            [narrowed.get(variable, variable) for variable in variables],
            needed,
        )
        self._enclosures = Tape([variables, centre, directions, data], outputs, propagates=True)
        self._directions = len(directions)

    def __call__(self, block: Block) -> Expansion:
        return self._expand(block.cells, block.data, block.doubts)

    def _in_stages(self, cells: Array, data: Array, doubts: Array) -> Expansion:
        region, centre, table = fused(self._evaluate)(cells, data)
        image, remains = fused(self._test)(region, centre, table)
        return fused(self._divide)(cells, data, doubts, region, table, image, remains)

    def _evaluate(self, cells: Array, data: Array) -> tuple[Interval, Array, Array]:
        region = computed_once(dividing.widened(*dividing.read(cells, self.size)))
        centre = computed_once(bisect.cut_points(region))
        ones = jnp.ones((self._directions, *centre.shape[1:]), centre.dtype)
        values = PartData.read(data, self.size).values
        return region, centre, self._enclosures.table(region, centre, Interval(-ones, ones), values)

    def _test(self, region: Interval, centre: Array, table: Array) -> tuple[Image, Array]:
        found = self._enclosures.read(table)
        residual, jacobian, lipschitz = (
            balls.around(found.at_centre),
            balls.around(found.jacobian),
            found.rough.hi < 0.5,
        )
        change = balls.product(jacobian, balls.within(balls.around(region, centre).radius))
        mean_value = balls.difference(residual, change).ends
        is_empty = la.some(found.needed.lo > found.needed.hi) | (found.undefined.lo > 0.5)
        is_empty |= lipschitz & la.some((mean_value.lo > 0) | (mean_value.hi < 0))
        return krawczyk(region, centre, residual, jacobian, lipschitz), ~is_empty

    def _divide(
        self, cells: Array, data: Array, doubts: Array, region: Interval, table: Array, image: Image, remains: Array
    ) -> Expansion:
        found, cell = self._enclosures.read(table), dividing.read(cells, self.size)
        root, tight = PartData.read(data, self.size).root, stored(meet(found.narrowed, image.box))
        kept = computed_once(meet(cell.box, tight))
        remains &= la.every(kept.lo <= kept.hi)
        children, alive, is_final = dividing.divide(cell, kept, remains, root, found.jacobian, image, doubts)
        box, misfit = (
            choose(image.is_inside, tight, kept),
            la.largest(jnp.maximum(-found.at_centre.lo, found.at_centre.hi)),
        )
        find = find_in(box, region, misfit, Interval(box.lo[0], box.hi[0]), is_final, image.is_inside)
        nothing = jnp.full_like(misfit, jnp.inf)
        return Expansion(children, alive, kept.lo[0], nothing, find.x, nothing, find=find)


def _clear_of_poles(narrowed: dict[Node, Node]) -> Iterator[Node]:
    """Around a pole the range is the whole line. Yet a bounded quotient keeps its divisor away from zero."""
    for node, allowed in narrowed.items():
        if node.op == "recip" and node.degree:
            yield node.args[0].apply("with_size", allowed.apply("abs").apply("recip"))
        elif node.op == "tan" and node.degree:
            cosine = node.args[0].apply("wave", consts=(0.5,))
            yield cosine.apply("with_size", (allowed.apply("square") + 1).apply("sqrt").apply("recip"))
