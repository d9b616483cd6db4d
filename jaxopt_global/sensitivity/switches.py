"""Runs a program with each of its nonsmooth operations held on one side.

A *switch* is a number whose sign decides such an operation: the difference inside a `max`, the two sides of a
comparison, or the distance of an operand from the edge of a domain. Each component of a norm is one too. With every
side held, the program is smooth.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.records import is_float
from jaxopt_global.core.function import Function
from jaxopt_global.enclosure.understood import is_search
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import variables
from jaxopt_global.jaxpr.insides import JaxprEqn, Literal, eval_jaxpr
from jaxopt_global.numerics.precision import hair
from jaxopt_global.sensitivity import norms
from jaxopt_global.sensitivity.quadratic_forms import literal_exponent


class Kind(enum.IntEnum):
    KINK = 0  # the two sides meet
    JUMP = 1  # they need not; the positive side is open
    EDGE = 2  # the positive side is the domain, and the other holds the result at its value on the edge
    TIP = 3  # the first component of a norm, which is held at zero unless all of them are on the positive side
    SAME_TIP = 4  # each further one


class Order(enum.IntEnum):
    """What to do at a switch."""

    NEGATIVE = 0
    POSITIVE = 1
    FREE = 2  # follow its sign, as the program itself does
    POISON = 3  # at an edge, give NaN, which shows whether the result is used


class Switches(NamedTuple):
    values: Array
    positive: Array  # the side taken


_LABEL = np.dtype([("kind", int), ("power", float)])
_KINKED_RULES = ("relu", "relu6")  # other functions with their own derivative rule are taken to be smooth
_LONGEST_SORT = 256  # a sort has a switch for each pair
# The edge of each domain, and a point inside it. The first two have a second edge opposite.
_EDGES = {
    "asin": (1, 0),
    "acos": (1, 0),
    "acosh": (1, 2),
    "log1p": (-1, 0),
    "log": (0, 1),
    "sqrt": (0, 1),
    "pow": (0, 1),
}


def as_smooth(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The same function, with its switches left alone."""

    def taken_to_be_smooth(x: Array) -> Array:
        return function(x)

    return jax.jit(taken_to_be_smooth)


def kinds(functions: Sequence[Function]) -> np.ndarray:
    """Returns the `Kind` of each switch, in the order in which `evaluate` meets them."""
    return _labels_of(functions)["kind"]


def powers(functions: Sequence[Function]) -> np.ndarray:
    """Returns the p of each switch that is a component of a p-norm, and 2 for any other."""
    return _labels_of(functions)["power"]


def _labels_of(functions: Sequence[Function]) -> np.ndarray:
    return np.concatenate([_labels(f.program.jaxpr, _only_last(f.program.jaxpr.invars)) for f in functions])


def has_kinks(function: Function) -> bool:
    return bool((kinds([function]) == Kind.KINK).any())


def evaluate(functions: Sequence[Function], x: Array, orders: Array | None) -> tuple[list[Array], Switches]:
    walk = _Walk(orders, x.dtype)
    results = [walk.run(f.program.jaxpr, [*f.constants(), x], _only_last(f.program.jaxpr.invars))[0] for f in functions]
    return results, walk.switches()


def matter(function: Function, x: Array, orders: Array) -> Array:
    """Which switches belong to a maximum or a minimum that the function's value depends on, under those orders."""
    # Orders that are floats add a zero to each such result, through which its weight can be read.
    return jax.grad(lambda orders: evaluate([function], x, orders)[0][0].sum())(orders.astype(x.dtype)) != 0


def sides(values: Array, orders: Array) -> Array:
    """Whether each switch takes its positive one."""
    return jnp.where(orders >= Order.FREE, values > 0, orders == Order.POSITIVE)


@jax.jit
def _put_inside_the_edge(a: Array, place: Array) -> Array:
    """`place`, with the slopes of `a`."""
    return place + (a - lax.stop_gradient(a))


def _only_last(operands: Sequence[Any]) -> tuple[bool, ...]:
    return (False,) * (len(operands) - 1) + (True,)


@functools.lru_cache(maxsize=64)
def _labels(closed: Any, varying: tuple[bool, ...]) -> np.ndarray:
    walk, shapes = _Walk(None, np.float32), [var.aval for var in insides.open_jaxpr(closed)[0].invars]
    if _may_switch(closed):
        jax.eval_shape(lambda *operands: walk.run(closed, list(operands), varying), *shapes)
    return np.concatenate([np.zeros(0, _LABEL), *walk.labels])


def _bodies(eqn: JaxprEqn) -> Sequence[Any]:
    """The sub-programs whose switches count."""
    name = eqn.primitive.name
    if name in insides.WITH_OWN_DERIVATIVE:
        return [eqn.params["call_jaxpr"]] if insides.name_in_jax(eqn) in _KINKED_RULES else []
    if name in insides.CALLS:
        return [] if eqn.params.get("name") == "taken_to_be_smooth" else [eqn.params[insides.CALLS[name]]]
    return [eqn.params["jaxpr"]] if name == "scan" else eqn.params["branches"] if name == "cond" else []


def _may_switch(closed: Any) -> bool:
    return any(
        eqn.primitive.name in _RULES or is_search(eqn) or norms.may_be_norm(eqn) or any(map(_may_switch, _bodies(eqn)))
        for eqn in insides.open_jaxpr(closed)[0].eqns
    )


def _smooth_powers(jaxpr: Any) -> set[Any]:
    """Returns the results of both steps of each `abs(u) ** p` with p above 2, which has two derivatives everywhere.

    Switches there would stop every step on its way to the tip of a p-norm. Elsewhere a p below 3 keeps them,
    since they keep its third derivative finite.
    """
    has_norm = any(2 < norms.degree_of_root(eqn) < 3 for eqn in jaxpr.eqns)

    def is_smooth(eqn: JaxprEqn) -> bool:
        return literal_exponent(eqn) > 2 if has_norm else literal_exponent(eqn) >= 3

    sizes = {eqn.outvars[0] for eqn in jaxpr.eqns if eqn.primitive.name == "abs" and is_float(eqn.invars[0].aval)}
    powers = [eqn for eqn in jaxpr.eqns if is_smooth(eqn) and sizes.intersection(variables(eqn.invars))]
    other_uses = [atom for eqn in jaxpr.eqns if not is_smooth(eqn) for atom in eqn.invars]
    return {eqn.outvars[0] for eqn in powers} | sizes.difference(variables([*other_uses, *jaxpr.outvars]))


def _without_switch(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Evaluates a step of a smooth power.

    The base of a real power stays positive, since a third derivative may be infinite at zero, and since an `abs` that
    has other uses may be held on its wrong side.
    """
    if eqn.primitive.name == "pow":
        base, exponent = operands
        operands = [jnp.where(base > 0, base, hair(jnp.zeros_like(base)) - base), exponent]
    return insides.bind(eqn, operands)


class _Walk:
    """One evaluation. It uses up `orders`, one for each switch, or leaves all the switches free."""

    def __init__(self, orders: Array | None, dtype: Any) -> None:
        self._orders, self._dtype = orders, dtype
        self._met: list[Switches] = []
        self.labels: list[np.ndarray] = []

    def switches(self) -> Switches:
        none = Switches(jnp.zeros(0, self._dtype), jnp.zeros(0, bool))
        return jax.tree.map(lambda *parts: jnp.concatenate([part.ravel() for part in parts]), none, *self._met)

    def _next_orders(self, labels: np.ndarray) -> Array:
        start = sum(map(len, self.labels))
        self.labels.append(labels.ravel())
        if self._orders is None:
            return jnp.full(labels.shape, Order.FREE.value, jnp.int8)
        return self._orders[start : start + labels.size].reshape(labels.shape)

    def _decide(self, kind: Kind, switch: Array) -> tuple[Array, Array]:
        """Whether each entry takes its positive side, and the orders for it."""
        orders = self._next_orders(np.full(switch.shape, np.array((kind, 2), _LABEL)))
        positive = sides(switch, orders)
        self._met.append(Switches(switch.astype(self._dtype), positive))
        return positive, orders

    def run(self, closed: Any, operands: list[Any], varying: tuple[bool, ...]) -> list[Any]:
        jaxpr, constants = insides.open_jaxpr(closed)
        if not _may_switch(closed):
            return eval_jaxpr(jaxpr, constants, *operands)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))
        moving, makers = {var for var, varies in zip(jaxpr.invars, varying) if varies}, dict[Any, JaxprEqn]()
        smooth = _smooth_powers(jaxpr)

        def read(atom: Any) -> Any:
            return jnp.asarray(atom.val, insides.dtype_of(atom)) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            depends = tuple(not isinstance(atom, Literal) and atom in moving for atom in eqn.invars)
            if smooth.issuperset(eqn.outvars):
                values.update(zip(eqn.outvars, _without_switch(eqn, list(map(read, eqn.invars)))))
            elif any(depends) and (norm := norms.as_norm(eqn, moving, makers, read)) is not None:
                values[eqn.outvars[0]] = self._norm_or_root(eqn, norm) if norm.may_have_edge else self.norm(norm)
            else:
                values.update(zip(eqn.outvars, self._equation(eqn, [read(atom) for atom in eqn.invars], depends)))
            if any(depends):
                moving.update(eqn.outvars)
            makers |= dict.fromkeys(eqn.outvars, eqn)
        return [read(atom) for atom in jaxpr.outvars]

    def _equation(self, eqn: JaxprEqn, operands: list[Any], varying: tuple[bool, ...]) -> list[Any]:
        name, bodies = eqn.primitive.name, _bodies(eqn)
        if varying == (False, True) and is_search(eqn) and operands[0].ndim == 1 and is_float(operands[1]):
            return [self.search(eqn, *operands)] if operands[0].size else insides.bind(eqn, operands)
        if any(varying) and any(map(_may_switch, bodies)):
            if name in insides.CALLS:
                return self.run(bodies[0], operands, varying)
            return (self._scan if name == "scan" else self._cond)(eqn, operands, varying)
        if any(varying) and name in _RULES and is_float(operands[0]) and operands[0].size:
            result = _RULES[name](self, eqn, *operands) if name != "pow" or varying[0] else None
            if result is not None:
                return [result]
        return insides.bind(eqn, operands)

    def _scan(self, eqn: JaxprEqn, operands: list[Any], varying: tuple[bool, ...]) -> list[Any]:
        (fixed, carried), body, length = insides.scan_layout(eqn), eqn.params["jaxpr"], eqn.params["length"]
        varying = (*varying[:fixed], *[True] * carried, *varying[fixed + carried :])
        orders = self._next_orders(np.tile(_labels(body, varying), (length, 1)))

        def trip(carry: list[Any], given: tuple[list[Any], Array]) -> tuple[list[Any], Any]:
            walk = _Walk(given[1], self._dtype)
            results = walk.run(body, [*operands[:fixed], *carry, *given[0]], varying)
            return results[:carried], (results[carried:], walk.switches())

        start, rows = operands[fixed : fixed + carried], (operands[fixed + carried :], orders)
        carry, (stacked, switches) = lax.scan(trip, start, rows, length, eqn.params["reverse"])
        self._met.append(switches)
        return [*carry, *stacked]

    def _cond(self, eqn: JaxprEqn, operands: list[Any], varying: tuple[bool, ...]) -> list[Any]:
        bodies = eqn.params["branches"]
        labels = [_labels(body, varying[1:]) for body in bodies]
        orders, kinds = list(map(self._next_orders, labels)), [own["kind"] for own in labels]
        # The negative side of a tip would say that it is held.
        unreached = [Switches(jnp.full(len(own), jnp.inf, self._dtype), jnp.asarray(own >= Kind.TIP)) for own in kinds]

        def branch(k: int) -> tuple[list[Any], list[Switches]]:
            walk = _Walk(orders[k], self._dtype)
            results = walk.run(bodies[k], operands[1:], varying[1:])
            return results, [*unreached[:k], walk.switches(), *unreached[k + 1 :]]

        results, switches = lax.switch(operands[0], [lambda k=k: branch(k) for k in range(len(bodies))])
        self._met += switches
        return results

    def extreme(self, name: str, a: Array, b: Array) -> Array:
        lead = a - b if name.endswith("max") else b - a
        first, orders = self._decide(Kind.KINK, jnp.where(jnp.isnan(a), jnp.inf, lead))
        result = jnp.where(first, a, b)
        return result + (orders - lax.stop_gradient(orders)).astype(result.dtype) if is_float(orders) else result

    def reduce(self, eqn: JaxprEqn, a: Array) -> Array:
        """As a knockout tournament."""
        axes = eqn.params["axes"]
        rows = jnp.moveaxis(a, axes, range(len(axes)))
        rows = rows.reshape(-1, *rows.shape[len(axes) :])
        while (half := len(rows) // 2) > 0:
            winners = self.extreme(eqn.primitive.name, rows[:half], rows[half : 2 * half])
            rows = jnp.concatenate([winners, rows[2 * half :]])
        return rows[0]

    def accumulate(self, eqn: JaxprEqn, a: Array) -> Array:
        name, reverse, axis = eqn.primitive.name, eqn.params["reverse"], eqn.params["axis"]
        return lax.associative_scan(lambda u, v: self.extreme(name, u, v), a, reverse, axis)

    def sort(self, eqn: JaxprEqn, a: Array, *carried: Array) -> Array | None:
        axis = eqn.params["dimension"]
        if carried or not 1 < a.shape[axis] <= _LONGEST_SORT:
            return None
        rows = jnp.moveaxis(a, axis, 0)
        first, second = np.array(list(itertools.combinations(range(len(rows)), 2))).T

        def ranked(wins: Array) -> Array:
            return jnp.zeros(rows.shape, self._dtype).at[first].add(wins).at[second].add(~wins)

        ranks = ranked(self._decide(Kind.KINK, rows[first] - rows[second])[0])
        ranks = ranked(ranks[first] > ranks[second])  # sides that contradict each other left ties
        places = lax.broadcasted_iota(self._dtype, (len(rows), *rows.shape), 0)  # since a graph has no sort by key
        return jnp.moveaxis(jnp.where(ranks == places, rows, 0).sum(1), 0, axis)

    def norm(self, norm: norms.Norm) -> Array:
        """Held on its tip it is zero. Turning one component then adds that one, which shows the norm's weight."""
        vectors, total, power, _ = norm
        if vectors.shape[-1] == 1:
            return self.extreme("max", vectors[..., 0], -vectors[..., 0])
        labels = np.array([(Kind.TIP, power)] + [(Kind.SAME_TIP, power)] * (vectors.shape[-1] - 1), _LABEL)
        positive = self._next_orders(np.broadcast_to(labels, vectors.shape)) != Order.NEGATIVE
        self._met.append(Switches(vectors.astype(self._dtype), positive))
        is_free = positive.all(-1)
        total = jnp.where(total == 0, _put_inside_the_edge(total, hair(jnp.zeros_like(total))), total)
        root = norms.root(jnp.where(is_free, total, 1), power)
        return jnp.where(is_free, root, jnp.where(positive, vectors, 0).sum(-1))

    def _norm_or_root(self, eqn: JaxprEqn, norm: norms.Norm) -> Array:
        """Gives the root of a quadratic form a tip where that is definite, and otherwise the edge of its domain."""
        is_norm = ~jnp.isnan(norm.vectors[..., 0])
        exponent = [jnp.asarray(0.5, norm.total.dtype)] * (eqn.primitive.name == "pow")
        root: Any = self.inside(eqn, jnp.where(is_norm, 1, norm.total), *exponent)
        return jnp.where(is_norm, self.norm(norm._replace(total=jnp.where(is_norm, norm.total, 1))), root)

    def less(self, a: Array, b: Array) -> Array:
        return self._decide(Kind.JUMP, b - a)[0]

    def at_most(self, a: Array, b: Array) -> Array:
        return ~self._decide(Kind.JUMP, jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.inf, a - b))[0]

    def fixed_test(self, eqn: JaxprEqn, *operands: Array) -> Array:
        """A test for NaN or equality. No step stops at it, but it must keep its outcome when an edge is held."""
        return self._decide(Kind.JUMP, jnp.where(insides.bind(eqn, operands)[0], jnp.inf, -jnp.inf))[0]

    def sign(self, a: Array) -> Array:
        zero = jnp.zeros_like(a)
        return jnp.where(jnp.isnan(a), jnp.nan, self.less(zero, a).astype(a.dtype) - self.less(a, zero))

    def floor(self, a: Array) -> Array:
        nearest = jnp.round(lax.stop_gradient(a))
        return nearest - self.less(a, nearest)

    def search(self, eqn: JaxprEqn, table: Array, a: Array) -> Array:
        """The place in a sorted table jumps at the nearest entry, which belongs to one of the two sides."""

        def place(value: Array) -> Array:
            return insides.bind(eqn, [table, lax.stop_gradient(value).astype(a.dtype)])[0]

        own = place(a)
        left, right = (table[jnp.clip(k, 0, len(table) - 1)].astype(a.dtype) for k in (own - 1, own))
        knot = jnp.where(jnp.abs(a - left) < jnp.abs(right - a), left, right)
        before, on, after = (place(knot + step * hair(knot)) for step in (-1, 0, 1))
        beyond, _ = self._decide(Kind.JUMP, jnp.where(on == before, a - knot, knot - a))
        return jnp.where(jnp.isfinite(a), jnp.where(beyond, jnp.where(on == before, after, before), on), own)

    def inside(self, eqn: JaxprEqn, a: Array, *exponent: Array) -> Array | None:
        """An operation with a limited domain. Held on the edge, it is a constant, and so has a finite slope."""
        name = eqn.primitive.name
        if exponent and isinstance(eqn.invars[1], Literal) and np.all(np.asarray(eqn.invars[1].val) % 1 == 0):
            return None
        (place, interior), a = _EDGES[name], jnp.broadcast_to(a, eqn.outvars[0].aval.shape)  # type: ignore[attr-defined]
        edge = jnp.where(a < 0, -place, place).astype(a.dtype) if name in ("asin", "acos") else jnp.full_like(a, place)
        inward = jnp.sign(interior - edge)
        depth = inward * (a - edge)
        if exponent:
            depth = jnp.where(exponent[0] == jnp.floor(exponent[0]), jnp.inf, depth)
        within, orders = self._decide(Kind.EDGE, depth)
        least = hair(edge)
        a = jnp.where(depth <= 0, _put_inside_the_edge(a, edge + inward * least), a)
        rim = edge + inward * (least if name.startswith("log") else 0)
        free, held = (insides.bind(eqn, [point, *exponent])[0] for point in (jnp.where(within, a, interior), rim))
        undefined = (orders == Order.POISON) | ((orders == Order.FREE) & ~(depth >= 0))
        return jnp.where(undefined, jnp.nan, jnp.where(within, free, held))


# Each takes the walk, the equation and its operands. `None` leaves the operation as it is.
_RULES: dict[str, Callable[..., Array | None]] = {
    "abs": lambda walk, eqn, a: walk.extreme("max", a, -a),
    "clamp": lambda walk, eqn, low, a, high: walk.extreme("min", walk.extreme("max", a, low), high),
    **dict.fromkeys(["max", "min"], lambda walk, eqn, a, b: walk.extreme(eqn.primitive.name, a, b)),
    **dict.fromkeys(["reduce_max", "reduce_min"], _Walk.reduce),
    **dict.fromkeys(["cummax", "cummin"], _Walk.accumulate),
    "sort": _Walk.sort,
    "lt": lambda walk, eqn, a, b: walk.less(a, b),
    "gt": lambda walk, eqn, a, b: walk.less(b, a),
    "le": lambda walk, eqn, a, b: walk.at_most(a, b),
    "ge": lambda walk, eqn, a, b: walk.at_most(b, a),
    "floor": lambda walk, eqn, a: walk.floor(a),
    "ceil": lambda walk, eqn, a: -walk.floor(-a),
    "sign": lambda walk, eqn, a: walk.sign(a),
    **dict.fromkeys(["eq", "ne", "is_finite"], _Walk.fixed_test),
    **dict.fromkeys(_EDGES, _Walk.inside),
}
