"""Elementwise operations are gathered in a scalar graph whose leaves are whole arrays.

So they are simplified, and tested for NaN, by the same rules as a small formula. A model is computed only when an
operation that mixes entries needs it.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import regularity, scalars
from jaxopt_global.enclosure.graph.nan import NanTest
from jaxopt_global.enclosure.graph.nodes import Node, fold, postorder
from jaxopt_global.enclosure.graph.poles import sharpened
from jaxopt_global.enclosure.graph.simplify import Simplifier, Verbatim
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor import lines, operations
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.model import Model, either
from jaxopt_global.enclosure.taylor.slices import in_slices
from jaxopt_global.enclosure.taylor.substitution import Step, inherited

_MOST_SPLITS = 3  # nested ones, each of which doubles the work


class Entries(NamedTuple):
    """An array that depends on the variables: the value of `node`, which has the shape `layout`, broadcast."""

    node: Node
    layout: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: Any
    column_of: Any = None  # the `Entries` that this is with one more axis of length 1, as an index array is

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Region:
    """One for a whole program, and one for the body of each loop."""

    def __init__(self, basis: Basis) -> None:
        self.basis, self.graph = basis, Verbatim()
        self.is_nan = NanTest(self.graph, lambda _: self.graph.one, anywhere=True)
        self.rules = scalars.elementwise_rules(self.is_nan)
        self.indices: set[Node] = set()  # whole numbers that jump with the variables
        self._simplify, self._outside = Simplifier(self.graph), regularity.undefined(self.graph)
        self._models: dict[Node, Model] = {}  # by simplified node
        self._finished: dict[Node, Model] = {}  # by verbatim node, with flags
        self._sharpened: dict[Node, Node] = {}
        self._lookups: list[tuple[Callable[..., Model], tuple[int, ...]]] = []
        self._values: dict[Node, Node] = {}  # the simplified node of a finished one, if its model is known
        self._steps: dict[Node, Step] = {}  # by simplified node

    def leaf(self, step: Step, varies: bool = True) -> Node:
        """Returns a node for an array that was computed outside the graph."""

        def bare(step: Step) -> Node:
            node = self._simplify.graph.variable() if varies else self._simplify.graph.datum()
            self._models[node], self._steps[node] = Model(step.model.range, step.model.polynomial), step
            return self._simplify.leaf(node)

        model = step.model
        flags = [
            self.graph.zero if flag is None else bare(Step(step.shape, self._truth(flag)))
            for flag in (model.void, model.doubt)
        ]
        node = (value := bare(step)).apply("flagged", *flags)
        self._finished[node], self._values[node] = model, self._simplify.known[value]
        return node

    def lookup(
        self, read: Callable[..., Model], indices: Sequence[Node], layout: tuple[int, ...], may_be_void: bool
    ) -> Node:
        """A node for `read(*models of the indices)`."""
        self._lookups.append((read, layout))
        value, void, doubt = (
            self.graph.node("lookup", tuple(indices), (len(self._lookups) - 1, part)) for part in ("", "void", "doubt")
        )
        return value.apply("flagged", void if may_be_void else 0.0, doubt)

    def model(self, node: Node, layout: tuple[int, ...]) -> Model:
        if node not in self._finished:
            root = self._by_cases(node)
            value, *flags = self._simplify.without_domains([root, self._outside(root), self.is_nan(root)])
            roots = [*sharpened([value], self._sharpened), *flags]
            if any(step.op == "lookup" for step in postorder(roots, self._models)):
                layout = ()  # its table is read whole
            known = {step: self._models[step] for step in _frontier(roots, self._models)}
            self._finished[node] = in_slices(self.basis, functools.partial(self._with_flags, roots), known, layout)
            self._models |= known
            self._values |= {node: roots[0]} if roots[0] in known else {}
        return self._finished[node]

    def step(self, node: Node, layout: tuple[int, ...]) -> Step:
        """Returns the same as a step of back substitution. One that was computed in slices has only its model."""
        model = self.model(node, layout)
        if node not in self._values:
            return Step(layout, model, is_curved=True)
        return fold([self._values[node]], self._steps, self._step)[0]

    def _step(self, node: Node, operands: list[Step]) -> Step:
        """Its model is in doubt wherever it may have no value: outside a domain, or in another case of an index."""
        shape = jnp.broadcast_shapes(*(operand.shape for operand in operands))
        shape = self._lookups[node.consts[0]][1] if node.op == "lookup" else shape
        outside = [flag for flag in regularity.conditions(node, "outside") if flag.number != 0]
        is_partial = outside or node.op in ("lookup", "half") or node.number != node.number
        doubt = jnp.bool(True) if is_partial else either(*(operand.model.doubt for operand in operands))
        model = self._models[node]._replace(doubt=doubt)
        if not node.degree:
            return Step(shape, model, is_zero=node.number == 0)
        places, found = lines.of_node(self.basis, node, [self._models[arg] for arg in node.args], model)
        is_curved, layers = inherited(operands)
        is_linear = node.op in ("sum", "held") or (node.op in ("mul", "select") and not node.args[0].degree)
        return Step(shape, model, tuple(operands[k] for k in places), found, None, is_curved or not is_linear, layers)

    def _with_flags(self, roots: Sequence[Node], known: dict[Node, Model]) -> Model:
        """The flags come from ranges alone. The models of all steps are added to `known`."""
        (found,), flags = fold(roots[:1], known, self._evaluate), roots[1:]
        ranges = {node: Model(known[node].range) for node in _frontier(flags, known)}
        void, doubt = fold(flags, ranges, self._evaluate)
        return found._replace(
            doubt=None if flags[1].number == 0 else doubt.range.hi > 0.5,
            void=None if flags[0].number == 0 else void.range.lo > 0.5,
        )

    def _evaluate(self, node: Node, operands: list[Model]) -> Model:
        if node.op == "half":
            return Model(_half(operands[0].range, *node.consts))
        if node.op != "lookup":
            return operations.apply(self.basis, node, operands)
        found, part = self._lookups[node.consts[0]][0](*operands), node.consts[1]
        return self._truth(getattr(found, part)) if part else Model(found.range, found.polynomial)

    def _truth(self, flag: Array | None) -> Model:
        value = jnp.asarray(False if flag is None else flag, self.basis.dtype)
        return Model(Interval(value, value))

    def _by_cases(self, root: Node) -> Node:
        """Follows each half of the range of an index through the tables that it reads, and joins the results.

        A hull of each table apart would stay wide on a box that holds a knot, however small the box.
        """
        read = postorder([node for node in postorder([root]) if node.op == "lookup"])
        undecided = self.graph.one.apply("maybe")
        for index in [node for node in read if node in self.indices]:
            head, dependent = _lowest_reader(root, index)
            if head is not None and _depth_of_cases(head, dependent, undecided) < _MOST_SPLITS:
                halves = (index.apply("half", consts=(upper,)) for upper in (False, True))
                cases = [self.graph.substitute([head], {index: half})[0] for half in halves]
                (root,) = self.graph.substitute([root], {head: undecided.choose(*cases)})
        return root


def _half(reach: Interval, upper: bool) -> Interval:
    middle = jnp.floor(reach.lo / 2 + reach.hi / 2)
    if upper:
        return iv.meet(reach, Interval(jnp.minimum(iv.between(middle, middle).lo + 1, reach.hi), reach.hi))
    return iv.meet(reach, Interval(reach.lo, iv.between(middle, middle).hi))


def _frontier(roots: Sequence[Node], known: dict[Node, Model]) -> list[Node]:
    return [node for node in [*roots, *(arg for n in postorder(roots, known) for arg in n.args)] if node in known]


def _lowest_reader(root: Node, index: Node) -> tuple[Node | None, set[Node]]:
    """A low node through which alone the root depends on the index, and all the nodes that depend on it."""
    dependent = {index}
    for node in postorder([root], dependent.copy()):
        if not dependent.isdisjoint(node.args):
            dependent.add(node)
    if root not in dependent:
        return None, dependent
    while root.op != "flagged" and len(inner := dependent.intersection(root.args)) == 1 and root is not index:
        (root,) = inner
    return root, dependent


def _depth_of_cases(head: Node, dependent: set[Node], undecided: Node) -> int:
    def deepest(node: Node, inner: list[int]) -> int:
        return max(inner, default=0) + (node in dependent and node.op == "select" and node.args[0] is undecided)

    return fold([head], {}, deepest)[0]
