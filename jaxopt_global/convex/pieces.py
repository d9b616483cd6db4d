"""Moves between the smooth pieces of a problem: the active signature method of Griewank and Walther (2019).

The nearest switches are inequalities that keep a Newton step on its piece. One that stops the step is crossed
if the objective goes on falling beyond it. Nothing depends on how steep a kink is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.convex import newton
from jaxopt_global.core import linalg as la
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.tolerances import epsilon
from jaxopt_global.sensitivity import kinks, switches
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Kind, Order

_CLEARANCE = 16  # ulps between a point and a jump or an edge, so that an enclosure can tell which side it is on
_APPROACH = 0.97  # of the way to an edge in one step, since the function may rise steeply there
_CLOSE = 1e-3  # as a share of a variable's range


class Memory(NamedTuple):
    """By switch."""

    orders: Array
    y: Array


class Watch(NamedTuple):
    """The watched switches at one point."""

    piece: Piece
    kind: Array
    used: Array
    held: Array  # on the edge of a domain

    def of_kind(self, kind: Kind) -> Array:
        return self.used & (self.kind == kind)


class Pieces:
    def __init__(self, problem: Problem, kinds: np.ndarray) -> None:
        self.problem, self.kinds = problem, kinds
        self._functions, self._count = kinks.functions_of(problem), problem.ineq.size + problem.eq.size

    def first_memory(self) -> Memory:
        size = len(self.kinds)
        return Memory(jnp.full(size, Order.FREE.value, jnp.int8), jnp.zeros(size, self.problem.lower.dtype))

    def watch(self, x: Array, memory: Memory) -> Watch:
        def switch_values(x: Array) -> tuple[Array, switches.Switches]:
            met = switches.evaluate(self._functions, x, memory.orders)[1]
            return met.values, met

        normals, met = jax.jacfwd(switch_values, has_aux=True)(x)
        steepness = jnp.linalg.norm(la.finite_or(normals, 0) * newton.units(x, self.problem), axis=1)
        distance = la.ratio(jnp.abs(met.values), steepness, (steepness > 0) & jnp.isfinite(met.values))
        distance = jnp.where((memory.y != 0) & (distance < jnp.inf), 0, distance)
        nearness, watched = lax.top_k(-distance, len(kinks.blank_piece(x, len(self.kinds)).watched))
        kind, positive, used = jnp.asarray(self.kinds, jnp.int8)[watched], met.positive[watched], nearness > -jnp.inf
        edge = kind == Kind.EDGE
        if (self.kinds == Kind.EDGE).any():
            used &= ~edge | jax.vmap(lambda k: self._is_read(x, memory.orders, k))(watched)
        signs = jnp.where(used, jnp.where(positive | edge, -1, 1), 0).astype(x.dtype)
        held = used & edge & ~positive
        return Watch(Piece(met.positive, watched, signs, held), kind, used, held)

    def _is_read(self, x: Array, orders: Array, k: Array) -> Array:
        """An edge in a branch that is not taken is no constraint."""
        poisoned = jnp.where(la.one_hot(k, len(orders)), jnp.int8(Order.POISON), orders)
        results = switches.evaluate(self._functions, x, poisoned)[0]
        return jnp.isnan(jnp.concatenate([result.ravel() for result in results])).any()

    def for_the_step(self, at: newton.Local, watch: Watch) -> tuple[newton.Local, Array]:
        """The expansion with each switch's row moved to where a step should stop, and the rows that count."""
        residuals, normals = at.residuals[self._count :], at.jacobian[self._count :]
        clearance = self._clearance(at, watch)
        short = watch.of_kind(Kind.EDGE) & ~watch.held
        residuals = jnp.where(short, _APPROACH * jnp.minimum(residuals, 0), residuals + clearance)
        # An edge that is also a variable's bound is left to the bound, which an infinite slope presses on.
        alone = watch.held[:, None] & (normals != 0) & ((normals != 0).sum(1, keepdims=True) == 1)
        walled = alone & jnp.where(normals < 0, at.x <= at.lower, at.x >= at.upper) & (residuals >= 0)[:, None]
        gradient = jnp.where(walled.any(0), jnp.where(at.x <= at.lower, jnp.inf, -jnp.inf), at.gradient)
        moved = at._replace(gradient=gradient, residuals=jnp.concatenate([at.residuals[: self._count], residuals]))
        return moved, watch.used & ~walled.any(1)

    def _clearance(self, at: newton.Local, watch: Watch) -> Array:
        open_side = watch.of_kind(Kind.JUMP) & (watch.piece.signs < 0)
        size = jnp.abs(at.x) + open_side[:, None] * newton.units(at.x, at)
        rounding = _CLEARANCE * epsilon(at.x) * la.total(jnp.abs(at.jacobian[self._count :]) * size, 1)
        return jnp.where(watch.kind == Kind.KINK, 0, rounding)

    def cross(
        self, at: newton.Local, watch: Watch, direction: newton.Direction, following: Array
    ) -> tuple[Memory, Piece, Array]:
        """Changes the sides that the step shows to be wrong. Also: the piece with its pins, and whether any did."""
        piece, eps, y = watch.piece, epsilon(following), direction.y[self._count :]
        units, inward = newton.units(at.x, at), -at.jacobian[self._count :]
        squares = la.total((inward * units) ** 2, 1)

        def along_normals(forces: Array) -> Array:
            return la.ratio(la.total(forces * inward * units**2, 1), squares, squares > 0, 0)

        slope, residuals, rise, change = self._across(piece, following, direction.y)
        bend, depth = along_normals(change), -residuals[self._count :]
        pull = la.magnitude(la.finite_or(at.gradient, 0) * units) + la.magnitude(la.matvec(at.hessian, at.x) * units)
        noise = 64 * eps * la.ratio(pull, jnp.sqrt(squares), squares > 0, 0)
        pressed = watch.used & (watch.kind != Kind.EDGE) & (y > 0)

        # Beyond a kink the multiplier would be -(y + bend). Beyond a jump the value itself decides.
        rise -= bend * depth
        blur = 1e3 * eps * (jnp.abs(at.value) + pull) + jnp.abs(bend * depth) + 1e-4 * self.problem.tol.atol
        meets = (watch.kind == Kind.KINK) | (jnp.abs(rise) <= blur)
        falls = pressed & jnp.where(meets, y + bend > noise, rise < 0)
        crosses = falls & la.one_hot(la.argmax(jnp.where(falls, (y + bend) * jnp.sqrt(squares), -jnp.inf)), len(y))

        # An edge is held once it draws the point in, and let go if the slope just inside it points inward.
        outward = y + along_normals((slope + direction.z)[None])
        reached = depth <= 4 * self._clearance(at, watch) + eps * jnp.sqrt(squares)
        drawn = (depth <= _CLOSE * jnp.sqrt(squares)) & (outward > jnp.abs(bend) / 2) & ((bend < 0) | reached)
        released = along_normals(slope[None] + change) + y < -noise
        crosses |= watch.of_kind(Kind.EDGE) & jnp.where(watch.held, released, drawn)

        kept = watch.used & ((y != 0) | crosses | watch.held | (jnp.abs(depth) <= eps**0.5 * jnp.sqrt(squares)))
        orders = jnp.where(kept, (piece.positive[piece.watched] ^ crosses).astype(jnp.int8), jnp.int8(Order.FREE))
        blank = self.first_memory()
        memory = Memory(blank.orders.at[piece.watched].set(orders), blank.y.at[piece.watched].set(y))
        pinned = watch.held | (pressed & ~(meets & (-bend <= noise)))
        return memory, piece._replace(pinned=pinned), crosses.any()

    def _across(self, piece: Piece, x: Array, y: Array) -> tuple[Array, Array, Array, Array]:
        """The Lagrangian's slope and the residuals; then how its value and slope change across each watched switch."""

        def lagrangian(x: Array, crossed: Array) -> tuple[Array, Array]:
            other = piece._replace(positive=piece.positive ^ la.one_hot(crossed, len(piece.positive)))
            return newton.lagrangian(*kinks.model(kinks.Smoothed(self.problem, other), x), y)

        each = jax.vmap(jax.value_and_grad(lagrangian, has_aux=True), (None, 0))
        (values, residuals), slopes = each(x, jnp.append(-1, piece.watched).astype(jnp.int32))
        return slopes[0], residuals[0], values[1:] - values[0], slopes[1:] - slopes[0]
