"""Moves between the smooth pieces of a problem: the active signature method of Griewank and Walther (2019).

The nearest switches are inequalities that keep a Newton step on its piece. One that stops the step is crossed
if the objective goes on falling beyond it. Nothing depends on how steep a kink is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.local import newton, tips
from jaxopt_global.local.neighbours import Neighbours, neighbours
from jaxopt_global.local.piecewise import Piecewise
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.sensitivity import kinks, kkt, switches
from jaxopt_global.sensitivity.kinks import Piece
from jaxopt_global.sensitivity.switches import Kind, Order

_CLEARANCE = 16  # ulps between a point and a jump or an edge, so that an enclosure can tell which side it is on
_APPROACH = 0.97  # of the way to an edge in one step, since the function may rise steeply there
_CLOSE = 1e-3  # as a share of a variable's range


class Memory(NamedTuple):
    """By switch."""

    orders: Array
    y: Array
    released: Array  # from the tip of a norm


class Watch(NamedTuple):
    """The watched switches at one point."""

    piece: Piece
    kind: Array
    used: Array
    held: Array  # on the edge of a domain, or on the tip of a norm
    beyond: Neighbours
    components: tips.Components  # these alone are of all the switches

    def of_kind(self, kind: Kind) -> Array:
        return self.used & (jnp.minimum(self.kind, Kind.TIP) == kind)


class Crossing(NamedTuple):
    memory: Memory
    piece: Piece  # the old one, with its pins
    crossed: Array
    is_firm: Array  # false on the way to an edge, and where rounding decides whether a kink or a tip holds the point
    following: Array  # the point to visit next


class _Forces(NamedTuple):
    """For each watched switch. Slopes are along its normal into the piece, for a unit of the switch."""

    y: Array
    outward: Array  # the Lagrangian's slope without this switch's own term
    bend: Array  # how that changes on the other side
    noise: Array
    rise: Array  # how its value changes there
    depth: Array  # of the point inside the piece
    steepness: Array  # of the switch


class Pieces:
    """Only the bounds and the tolerances of `box` are read."""

    def __init__(self, model: Piecewise, box: Any) -> None:
        self._model, self._box = model, box
        self._kinds, self._powers, self._may_have_edges, self._has_tips, _, self._count = model.outline
        self._is_tip = jnp.asarray(self._kinds) >= Kind.TIP

    def first_memory(self) -> Memory:
        orders = jnp.where(self._is_tip, jnp.int8(Order.POSITIVE), jnp.int8(Order.FREE))
        return Memory(orders, jnp.zeros(len(orders), self._box.lower.dtype), jnp.zeros(len(orders), bool))

    def watch(self, x: Array, memory: Memory) -> Watch:
        units = newton.units(x, self._box)
        points = jnp.stack([x, x + _CLOSE * units * kkt.askew(x)])
        both, normals = jax.vmap(self._model.switches, (0, None))(points, memory.orders)
        steepness = jnp.linalg.norm(la.finite_or(normals[0], 0) * units, axis=1)
        # A switch that only touches zero, as a square does, belongs on the side that surrounds the point. Kinks
        # that tie take their sides from one point nearby, so that together they make a piece which the function has.
        is_open = (both.values[0] == 0) & ((steepness == 0) | (jnp.asarray(self._kinds) == Kind.KINK))
        met = switches.Switches(both.values[0], jnp.where(is_open, both.positive[1], both.positive[0]))
        distance = la.ratio(jnp.abs(met.values), steepness, (steepness > 0) & jnp.isfinite(met.values))
        distance = jnp.where((memory.y != 0) & (distance < jnp.inf), 0, distance)
        distance = jnp.where(self._is_tip, jnp.where(met.positive, jnp.inf, -1), distance)
        nearness, watched = lax.top_k(-distance, len(kinks.blank_piece(x, len(self._kinds)).watched))
        kind, positive, used = jnp.asarray(self._kinds, jnp.int8)[watched], met.positive[watched], nearness > -jnp.inf
        edge = kind == Kind.EDGE
        if self._may_have_edges:
            used &= ~edge | jax.vmap(lambda k: self._is_read(x, memory.orders, k))(watched)
        signs = jnp.where(used, jnp.where(positive | (kind >= Kind.EDGE), -1, 1), 0).astype(x.dtype)
        held = used & (kind >= Kind.EDGE) & ~positive
        piece, norm = Piece(met.positive, watched, signs, held), jnp.cumsum(jnp.asarray(self._kinds) == Kind.TIP)
        components = tips.Components(met.values, normals[0] * units, norm, self._is_tip & met.positive)
        beyond = neighbours(self._model, piece, x, units, met.values, normals[0])
        return Watch(piece, kind, used, held, beyond, components)

    def _is_read(self, x: Array, orders: Array, k: Array) -> Array:
        """An edge in a branch that is not taken is no constraint."""
        return self._model.is_nan(x, jnp.where(la.one_hot(k, len(orders)), jnp.int8(Order.POISON), orders))

    def for_the_step(self, at: newton.Local, watch: Watch) -> tuple[newton.Local, Array]:
        """The expansion with each switch's row moved to where a step should stop, and the rows that count."""
        residuals, normals = at.residuals[self._count :], at.jacobian[self._count :]
        clearance = self._clearance(at, watch)
        short = watch.of_kind(Kind.EDGE) & ~watch.held
        residuals = jnp.where(short, _APPROACH * jnp.minimum(residuals, 0), residuals + clearance)
        # An edge that is also a variable's bound is left to the bound, which an infinite slope presses on.
        alone = (watch.held & watch.of_kind(Kind.EDGE) & ((normals != 0).sum(1) == 1))[:, None] & (normals != 0)
        walled = alone & jnp.where(normals < 0, at.x <= at.lower, at.x >= at.upper) & (residuals >= 0)[:, None]
        gradient = jnp.where(walled.any(0), jnp.where(at.x <= at.lower, jnp.inf, -jnp.inf), at.gradient)
        moved = at._replace(gradient=gradient, residuals=jnp.concatenate([at.residuals[: self._count], residuals]))
        return moved, watch.used & ~walled.any(1)

    def _clearance(self, at: newton.Local, watch: Watch) -> Array:
        """A switch on one variable rounds in proportion to it. One on several has terms that cannot be seen."""
        normals = jnp.abs(at.jacobian[self._count :])
        open_side = watch.of_kind(Kind.JUMP) & (watch.piece.signs < 0)
        size = jnp.abs(at.x) + (open_side | ((normals > 0).sum(1) > 1))[:, None] * newton.units(at.x, at)
        keeps_clear = (watch.kind == Kind.JUMP) | (watch.kind == Kind.EDGE)
        return jnp.where(keeps_clear, _CLEARANCE * epsilon(at.x) * la.total(normals * size, 1), 0)

    def cross(
        self, at: newton.Local, watch: Watch, memory: Memory, direction: newton.Direction, following: Array
    ) -> Crossing:
        """Changes the sides that a step to `following` shows to be wrong."""
        piece, itself = watch.piece, la.one_hot(watch.piece.watched[:, None], len(self._kinds))
        forces, of_groups = self._forces(at, watch, direction, following)
        blur = 1e3 * epsilon(following) * jnp.abs(at.value) + 1e-4 * self._box.tol.atol
        falls, drops, stops = _beyond_kinks(forces, watch, blur)
        together = _beyond_groups(of_groups, blur) & ~drops
        descent = jnp.where(together, of_groups.y + of_groups.bend, forces.y + forces.bend) * forces.steepness
        falls |= drops | together
        steepest = la.argmax(jnp.where(falls, descent, -jnp.inf))
        crosses = (falls & la.one_hot(steepest, len(falls))) | _beyond_edges(forces, watch, self._clearance(at, watch))
        turned = (crosses[:, None] & jnp.where(together[:, None], watch.beyond.turned, itself)).any(0)

        # The other switches follow their signs again, so that a step may pass one that is not watched.
        touching = jnp.abs(forces.depth) <= epsilon(following) ** 0.5 * forces.steepness
        kept = watch.used & ((forces.y != 0) | watch.held | touching)
        ordered = turned | (kept[:, None] & itself).any(0)
        orders = jnp.where(ordered | self._is_tip, (piece.positive ^ turned).astype(jnp.int8), jnp.int8(Order.FREE))
        memory = memory._replace(orders=orders, y=jnp.zeros_like(memory.y).at[piece.watched].set(forces.y))

        # Switches that share a surface are judged together, since each alone would show a kink that may not be there.
        is_grouped = watch.beyond.grouped.any(1)
        y, bend = (jnp.where(is_grouped, *pair) for pair in ((of_groups.y, forces.y), (of_groups.bend, forces.bend)))
        jump, doubt = _jump(of_groups, blur)
        stops &= ~(is_grouped & (jnp.maximum(jnp.abs(y), jnp.abs(bend)) <= forces.noise) & (jnp.abs(jump) <= doubt))
        wavers = stops & _meets(forces, watch, blur) & (jnp.abs(y + bend) <= forces.noise)
        is_firm = ~(wavers | (watch.of_kind(Kind.EDGE) & ~watch.held & (forces.y > 0))).any()
        found = Crossing(memory, piece._replace(pinned=watch.held | stops), crosses.any(), is_firm, following)
        return self._at_tips(found, at, watch, forces, direction) if self._has_tips else found

    def _at_tips(
        self, found: Crossing, at: newton.Local, watch: Watch, forces: _Forces, direction: newton.Direction
    ) -> Crossing:
        """Holds the tips that the step passes, in place of taking it, or else lets go of one that cannot hold it."""
        parts, held, units = watch.components, watch.of_kind(Kind.TIP), newton.units(at.x, at)
        size, step = la.magnitude(at.x / units) + 1, direction.step / units
        holds = tips.to_hold(parts, step, size, found.memory.released, len(at.x) - held.sum())
        # Where a bound bars the way off a tip, that bound takes the force on its component.
        normals = at.jacobian[self._count :]
        way = normals * forces.y[:, None]
        is_barred = (((way < 0) & (at.x <= at.lower)) | ((way > 0) & (at.x >= at.upper)) | (normals == 0)).all(1)
        y = jnp.where(is_barred, 0, forces.y)
        # A squared norm has no tip, but rounding in the point gives it a weight, and near zero nothing else is larger.
        least = epsilon(y) ** (2 / 3) * la.magnitude(at.hessian * units * units[:, None])
        weight = jnp.where(forces.bend * forces.steepness > least, forces.bend, 0)
        norm, power = parts.norm[watch.piece.watched], jnp.asarray(self._powers)[watch.piece.watched]
        leaves, target, is_firm = tips.release(norm, power, held, y, weight, forces.noise, forces.steepness)
        leaves &= ~holds.any()
        rows = la.ratio(normals * units, forces.steepness[:, None], (held & (forces.steepness > 0))[:, None], 0)
        target = la.ratio(target, forces.steepness, leaves & (forces.steepness > 0), 0)
        off_the_tip = jnp.clip(found.following + units * la.damped_solve(target, rows.T, 1e-3), at.lower, at.upper)
        released = (leaves[:, None] & la.one_hot(watch.piece.watched[:, None], len(holds))).any(0)
        orders = jnp.where(holds | released, released.astype(jnp.int8), found.memory.orders)
        return found._replace(
            memory=found.memory._replace(orders=orders, released=found.memory.released | released),
            crossed=found.crossed | holds.any() | leaves.any(),
            is_firm=found.is_firm & is_firm,
            following=jnp.where(holds.any(), at.x, off_the_tip),
        )

    def _forces(self, at: newton.Local, watch: Watch, direction: newton.Direction, x: Array) -> tuple[_Forces, _Forces]:
        """Reads them from the Lagrangian at `x`, beyond each switch and beyond each group."""
        piece, units, inward = watch.piece, newton.units(at.x, at), -at.jacobian[self._count :]

        def lagrangian(turned: Array, y: Array) -> tuple[Array, Array, Array]:
            return self._model.lagrangian(piece._replace(positive=piece.positive ^ turned), x, y)

        itself = la.one_hot(piece.watched[:, None], len(piece.positive))
        turned = jnp.pad(jnp.concatenate([itself, watch.beyond.turned]), ((1, 0), (0, 0)))
        # A group's own terms are left out beyond it, where one of its switches may have turned another's sign.
        left_out = jnp.pad(watch.beyond.grouped, ((1 + len(itself), 0), (self._count, 0)))
        values, residuals, slopes = jax.vmap(lagrangian)(turned, jnp.where(left_out, 0, direction.y))
        squares = la.total((inward * units) ** 2, 1)

        def along_normals(forces: Array) -> Array:
            return la.ratio(la.total(forces * inward * units**2, 1), squares, squares > 0, 0)

        pull, y = la.magnitude(la.finite_or(at.gradient, 0) * units), direction.y[self._count :]
        terms = pull + la.magnitude(la.matvec(at.hessian, at.x) * units)
        rises, bends = jnp.split(values[1:] - values[0], 2), jnp.split(slopes[1:] - slopes[0], 2)
        forces = _Forces(
            y=y,
            outward=y + along_normals(slopes[0] + direction.z),
            bend=along_normals(bends[0]),
            noise=64 * epsilon(x) * la.ratio(terms, jnp.sqrt(squares), squares > 0, 0),
            rise=rises[0],
            depth=-residuals[0, self._count :],
            steepness=jnp.sqrt(squares),
        )
        pressure = along_normals(la.matmul(jnp.where(watch.beyond.grouped, y, 0), la.finite_or(inward, 0)))
        of_groups = forces._replace(y=pressure, bend=along_normals(bends[1]) - pressure, rise=rises[1])
        return forces, of_groups


def _jump(forces: _Forces, blur: Array) -> tuple[Array, Array]:
    """How the value changes across each switch, and how much of that may be rounding."""
    _, _, bend, noise, rise, depth, steepness = forces
    return rise - bend * depth, blur + noise * steepness + jnp.abs(bend * depth)


def _meets(forces: _Forces, watch: Watch, blur: Array) -> Array:
    """Marks the switches whose two sides meet. A true jump holds a point whatever the slope beyond it."""
    jump, doubt = _jump(forces, blur)
    return (watch.kind == Kind.KINK) | (jnp.abs(jump) <= doubt)


def _beyond_kinks(forces: _Forces, watch: Watch, blur: Array) -> tuple[Array, Array, Array]:
    """Of the kinks and jumps that the step presses on: where the objective falls beyond, where it drops, which stop it.

    Beyond a kink the multiplier would be `-(y + bend)`. Beyond a jump the value itself decides.
    """
    pressed, meets = watch.used & (watch.kind <= Kind.JUMP) & (forces.y > 0), _meets(forces, watch, blur)
    falls, drops = meets & (forces.y + forces.bend > forces.noise), ~meets & (_jump(forces, blur)[0] < 0)
    return pressed & falls, pressed & drops, pressed & ~(meets & (-forces.bend <= forces.noise))


def _beyond_groups(forces: _Forces, blur: Array) -> Array:
    """The groups beyond which the objective falls, with no rise between that would make a notch of them.

    Ties can leave a group's switches on both sides of it, so one that is pressed from behind counts too.
    """
    jump, doubt = _jump(forces, blur)
    return (forces.y != 0) & (forces.y + forces.bend > forces.noise) & (jump <= doubt)


def _beyond_edges(forces: _Forces, watch: Watch, clearance: Array) -> Array:
    """An edge is held once it draws the point in, and let go if the objective falls just inside it."""
    y, outward, bend, noise, _, depth, steepness = forces
    # An edge that does not bend the Lagrangian, as in an idle constraint, is a plain wall.
    reached = (depth <= 4 * clearance + epsilon(depth) * steepness) | ((y > 0) & (bend <= noise))
    drawn = (depth <= _CLOSE * steepness) & (outward > jnp.abs(bend) / 2) & ((bend < 0) | reached)
    return watch.of_kind(Kind.EDGE) & jnp.where(watch.held, outward + bend < -noise, drawn)
