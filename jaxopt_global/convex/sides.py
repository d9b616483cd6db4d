"""The subgradients of a convex function at a point: any one, or one from each side of the kinks there.

The sides of `max`, `min`, `abs` and their like are enumerated from the traced program. Any other kink, such as that
of a norm or a sort, shows only in the gradients nearby, and is sampled.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.backend.records import choose
from jaxopt_global.convex.oracle import off_kinks
from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.sensitivity import switches
from jaxopt_global.sensitivity.switches import Kind, Order

_MOST_COMBINATIONS = 256  # of sides, beyond one for each switch
_RANDOM_PROBES = 8  # directions, each taken both ways
_MOST_AXES = 128  # that are probed as well
_FARTHER = 8  # a second probe at this many times the distance tells a kink from curvature


class Tangent(NamedTuple):
    x: Array
    values: Array
    slopes: Array  # a row for each value


class Attempt(NamedTuple):
    """Where a method's step leads, given one tangent."""

    x: Array
    value: Array
    solved: Array  # its subproblem was


def any_tangent(problem: Problem, function: Callable[[Array], Array], x: Array) -> Tangent:
    return _tangent(function, off_kinks(problem, x))


def _tangent(function: Callable[[Array], Array], x: Array) -> Tangent:
    slopes, values = jax.jacrev(lambda x: (function(x).ravel(),) * 2, has_aux=True)(x)
    return Tangent(x, values, la.finite_or(slopes, 0))


def best_over_sides(
    problem: Problem, function: Function, x: Array, attempt: Callable[[Tangent], Attempt]
) -> tuple[Attempt, Array]:
    """The best attempt over the sides of the kinks at `x`, and whether every combination of them was tried.

    If there are too many combinations, each side of each kink is still tried once.
    """
    sides = _Sides(problem, function, x)
    combine, probes = sides.are_few(), sides.probes_needed()

    def try_next(carry: tuple[Attempt, Array, Array, Array]) -> tuple[Attempt, Array, Array, Array]:
        best, flipped, probe, _ = carry
        found = attempt(sides.tangent(flipped, probe))
        flipped, more = sides.following(flipped, combine)
        more &= probe == 0
        going = (more | (probe < probes)) & (problem.tol.max_steps > 0)
        return choose(found.value <= best.value, found, best), flipped & more, probe + ~more, going

    nothing = Attempt(x, jnp.full((), jnp.inf, x.dtype), jnp.bool(False))
    best = lax.while_loop(lambda carry: carry[3], try_next, (nothing, sides.none, jnp.int32(0), jnp.bool(True)))[0]
    return best, combine & (probes == 0)


class _Sides:
    """A side is named by the tied switches that it has `flipped`, or else by a `probe` from 1 up."""

    def __init__(self, problem: Problem, function: Function, x: Array) -> None:
        self._problem, self._function, self._x = problem, function, off_kinks(problem, x)
        self._nearby = by_precision(x, 1e-6, 1e-3)
        _, met = switches.evaluate([function], self._x, None)
        steepness = la.magnitude(_tangent(function, self._x).slopes)
        close = jnp.abs(met.values) <= self._nearby * (1 + steepness * (1 + la.magnitude(x)))
        self._tied, self._positive = close & (switches.kinds([function]) == Kind.KINK), met.positive
        self.none = jnp.zeros_like(self._tied)
        self._held_in_probes = self._choices(self.none)

    def _orders(self, flipped: Array, held: Array) -> Array:
        return jnp.where(held, self._positive ^ flipped, Order.FREE.value).astype(jnp.int8)

    def _choices(self, flipped: Array) -> Array:
        """The tied switches that the value depends on. A tie between two losers of a maximum is none."""
        return self._tied & switches.matter(self._function, self._x, self._orders(flipped, self._tied))

    def following(self, flipped: Array, combine: Array) -> tuple[Array, Array]:
        """The next side, as on an odometer, and whether there is one. Unless `combine`, no switch turns back."""
        if not len(flipped):
            return flipped, jnp.bool(False)
        untried = self._choices(flipped) & ~flipped
        k, index = jnp.argmax(untried), jnp.arange(len(flipped))
        return (flipped & ~(combine & (index < k))) | (index == k), untried.any()

    def are_few(self) -> Array:
        def count(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return *self.following(carry[0], jnp.bool(True)), carry[2] + 1

        first, most = (self.none, jnp.bool(True), jnp.int32(0)), _MOST_COMBINATIONS + len(self.none)
        return ~lax.while_loop(lambda carry: carry[1] & (carry[2] < most), count, first)[1]

    def probes_needed(self) -> Array:
        """None, unless the gradient jumps although the tied switches are held. A smooth change grows with distance."""
        slopes = self.tangent(self.none, jnp.int32(0)).slopes

        def change(probe: Array, distance: Array) -> Array:
            return jnp.abs(self.tangent(self.none, probe, distance).slopes - slopes)

        probes, distances = jnp.arange(1, 2 * _RANDOM_PROBES + 1), jnp.array([1, _FARTHER], self._x.dtype)
        near, far = jax.vmap(jax.vmap(change, (0, None)), (None, 0))(probes, distances).max(1)
        jumps = (near > far / _FARTHER**0.5 + 64 * epsilon(slopes) * la.magnitude(slopes)).any()
        return jnp.where(jumps, 2 * (_RANDOM_PROBES + min(len(self._x), _MOST_AXES)), 0)

    def tangent(self, flipped: Array, probe: Array, distance: Any = 1) -> Tangent:
        x, orders = self._x, self._orders(flipped, jnp.where(probe == 0, self._tied, self._held_in_probes))
        random = np.random.default_rng(0).normal(size=(_RANDOM_PROBES, len(x)))
        directions = jnp.asarray(np.concatenate([random, np.eye(min(len(x), _MOST_AXES), len(x))]), x.dtype)
        direction = distance * directions[(probe - 1) // 2] * jnp.sign(probe) * (1 - 2 * (probe % 2))
        x = jnp.clip(
            x + self._nearby * (1 + jnp.abs(x)) * direction.astype(x.dtype), self._problem.lower, self._problem.upper
        )
        return _tangent(lambda x: switches.evaluate([self._function], x, orders)[0][0], x)
