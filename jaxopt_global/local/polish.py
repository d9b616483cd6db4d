"""Newton's method until the optimality conditions hold. A gap of 1e-6 fixes x only to about 1e-3."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import choose
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.local import newton
from jaxopt_global.local.own_sides import agreeing_sides
from jaxopt_global.local.pieces import Memory, Pieces
from jaxopt_global.local.piecewise import ByAutodiff, Piecewise
from jaxopt_global.local.taped import TapedExpansion
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import long_loop
from jaxopt_global.numerics.precision import by_precision, epsilon
from jaxopt_global.qp.problem import make_qp
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.sensitivity import kinks, kkt, redundancy
from jaxopt_global.sensitivity.switches import Kind

LARGEST_POLISHED = 100  # variables; a dense Hessian of more would cost more than a large local solve
MOST_STEPS = 100  # each kink on the way takes one
_MOST_SMOOTH_STEPS = 24  # three or four are usual
_MOST_RETREATS = 8


class Polished(NamedTuple):
    x: Array
    value: Array
    violation: Array
    y: Array
    z: Array
    piece: kinks.Piece
    regular: Array  # the optimality conditions hold here, and have no other solution nearby


class Start(NamedTuple):
    x: Array
    lower: Array
    upper: Array
    bound: Array
    budget: Array
    tol: Tolerances


class _Visit(NamedTuple):
    """What is learnt at one point."""

    found: Polished
    at: newton.Local  # the expansion there
    direction: newton.Direction
    following: Array
    memory: Any  # for the next visit
    crossed: Array  # which is on another piece

    @property
    def level(self) -> Array:
        """The objective on the piece, which does not jump if rounding puts the point just off it."""
        return self.at.value


class _Search(NamedTuple):
    best: Polished
    last: _Visit  # that was not retreated from
    x: Array
    steps: Array
    retreats: Array
    converged: Array
    going: Array


def unpolished(problem: Problem, x: Array, switches: int = 0) -> Polished:
    """`x` as it is, without multipliers."""
    empty = blank(problem.ineq.size + problem.eq.size, x, switches)
    return empty._replace(value=problem.objective(x), violation=problem.violation(x))


def blank(constraints: int, x: Array, switches: int = 0) -> Polished:
    piece = kinks.blank_piece(x, switches)
    y, zero = jnp.zeros(constraints + len(piece.watched), x.dtype), jnp.zeros((), x.dtype)
    return Polished(x, zero + jnp.inf, zero + jnp.inf, y, jnp.zeros_like(x), piece, jnp.bool(False))


def is_near(x: Array, other: Array, box: Any) -> Array:
    """Whether derivatives at the one point can stand for those at the other."""
    return la.every(jnp.abs(x - other) <= _nearness(x, box))


def surroundings(x: Array, box: Any) -> Interval:
    """Returns the box of the points that are near `x`."""
    return Interval(x - _nearness(x, box), x + _nearness(x, box))


def _nearness(x: Array, box: Any) -> Array:
    return by_precision(x, 1e-6, 1e-3) * newton.units(x, box)


def polish(problem: Problem, x: Array, bound: Array, budget: Array) -> Polished:
    """The best iterate from `x`, with its multipliers. A gap to `bound` that was closed stays closed.

    `budget` limits the steps.
    """
    if problem.size > LARGEST_POLISHED:
        return _first_order(problem, x)
    start = Start(x, problem.lower, problem.upper, bound, budget, problem.tol)
    if len(kinks.switch_kinds(problem)):
        return polish_on_pieces(ByAutodiff(problem), start)
    expand = functools.partial(newton.expand, problem.terms, lower=start.lower, upper=start.upper)
    found, at = _polish_smooth(problem.ineq.size, problem.ineq.size + problem.eq.size, start, expand)
    return _checked(found, at, *kernel(functools.partial(_judged, problem.ineq.size))(found, at), expand)


def polish_on_pieces(model: Piecewise, start: Start) -> Polished:
    pieces, (kinds, *_, inequalities, count) = Pieces(model, start), model.outline

    def visit(x: Array, last: newton.Direction, memory: Memory, first: Array) -> _Visit:
        watch = pieces.watch(x, memory)
        last = last._replace(y=jnp.concatenate([last.y[:count], memory.y[watch.piece.watched]]))
        at, value, violation = model.expand(watch.piece, x, last.y, start)
        aimed, used = pieces.for_the_step(at, watch)
        equality = jnp.concatenate([jnp.arange(count) >= inequalities, watch.held])
        direction = newton.sqp_direction(aimed, equality, jnp.pad(used, (count, 0), constant_values=True), last, first)
        memory, piece, crossed, is_firm, following = pieces.cross(
            at, watch, memory, direction, newton.advance(aimed, direction)
        )
        found = Polished(x, value, violation, direction.y, direction.z, piece, direction.regular & is_firm)
        return _Visit(found, at, direction, jnp.where(first, x, following), memory, crossed)

    found, at = _iterate(visit, start, blank(count, start.x, len(kinds)), pieces.first_memory(), count)
    return found._replace(regular=found.regular & _is_true_piece(model, found, at, start))


def _is_true_piece(model: Piecewise, found: Polished, at: newton.Local, start: Start) -> Array:
    """Says whether the last piece determines a derivative, and whether that is the function's own."""
    piece, (kinds, *_, inequalities, count) = found.piece, model.outline
    is_equality, kind = jnp.arange(count) >= inequalities, jnp.asarray(kinds)[piece.watched]
    system, point = _conditions(found, at, jnp.concatenate([is_equality | (found.y[:count] > 0), piece.pinned]))
    factors = kernel(kkt.factorised)(system, found.y)
    is_surface = (jnp.arange(len(found.y)) < count) | (at.jacobian != 0).any(1)
    passed = kernel(redundancy.transfer)(system, factors, point, found.y, is_surface)
    sides = agreeing_sides(model, piece, at, found.y, factors, passed, start)
    # A switch that is tight without a force is a weakly active constraint, unless the function is smooth across it.
    counts = jnp.concatenate([jnp.ones(count, bool), (piece.signs != 0) & ~sides.all()])
    may_repeat = jnp.concatenate([is_equality, kind == Kind.EDGE])
    return sides.any() & kernel(kkt.is_determined)(system, factors, point, may_repeat, counts)


def _conditions(found: Polished, at: newton.Local, active: Array) -> tuple[kkt.System, kkt.Point]:
    system = kkt.System(at.hessian, at.jacobian, (found.z == 0) & (at.lower < at.upper), active)
    return system, kkt.Point(at.x, at.lower, at.upper, at.residuals, kkt.blur(at.x, newton.units(at.x, at)))


def with_second_try(found: Polished, failed: Array, start: Start, on_pieces: Callable[[Start], Polished]) -> Polished:
    """`found` by a polish that knew no switches, with the piece around it. If it `failed`, what `on_pieces` finds."""
    again = on_pieces(start._replace(x=jnp.where(failed, start.x, found.x), budget=jnp.where(failed, start.budget, 0)))
    unpinned = again.piece._replace(pinned=jnp.zeros_like(again.piece.pinned))
    y = jnp.pad(found.y, (0, len(unpinned.watched)))
    return choose(failed, again, found._replace(y=y[len(y) - len(again.y) :], piece=unpinned))  # idle rows come first


def polish_on_tape(expansion: TapedExpansion, start: Start, data: Array) -> Polished:
    """The same without regard to switches."""

    def one(start: Start, data: Array) -> Polished:
        found, at = newton_on_tape(expansion, start, data)
        expand = functools.partial(expansion, lower=start.lower, upper=start.upper, data=data)
        return _checked(found, at, *_judged(expansion.inequalities, found, at), expand)

    return kernel(one, fuse=(len(start.x) + expansion.rows) * len(start.x) < 4000)(start, data)


def newton_on_tape(expansion: TapedExpansion, start: Start, data: Array) -> tuple[Polished, newton.Local]:
    """Runs a local solve that `fused` can compile, and returns its point and the last expansion."""
    expand = functools.partial(expansion, lower=start.lower, upper=start.upper, data=data)
    return _polish_smooth(expansion.inequalities, expansion.rows, start, expand)


def _judged(inequalities: Any, found: Polished, at: newton.Local) -> tuple[Array, redundancy.Transfer | None]:
    """Says whether the optimality conditions of a smooth problem determine a derivative, for these multipliers."""
    is_equality = jnp.arange(len(found.y)) >= inequalities
    system, point = _conditions(found, at, is_equality | (found.y > 0))
    if not len(found.y):  # Newton's step has already inverted the whole Hessian
        return la.total(jnp.abs(point.weak_bounds(system.free))) <= 1, None
    factors = kkt.factorised(system, found.y)
    passed = redundancy.transfer(system, factors, point, found.y, jnp.ones_like(is_equality))
    return kkt.is_determined(system, factors, point, is_equality), passed


def _checked(
    found: Polished,
    at: newton.Local,
    is_determined: Array,
    passed: redundancy.Transfer | None,
    expand: Callable[[Array, Array], newton.Local],
) -> Polished:
    """Leaves the point regular only if its derivative is determined, and is the same for other multipliers."""
    if passed is not None:
        is_determined &= passed.keeps_curvature(at.hessian, expand(at.x, stored(found.y + passed.change)).hessian)
    return found._replace(regular=found.regular & is_determined)


def _polish_smooth(
    inequalities: Any, count: int, start: Start, expand: Callable[[Array, Array], newton.Local]
) -> tuple[Polished, newton.Local]:
    """`count` is the number of constraints."""
    empty, equality = blank(count, start.x), jnp.arange(count) >= inequalities

    def visit(x: Array, last: newton.Direction, _: None, first: Array) -> _Visit:
        at = expand(x, last.y)
        if count:  # the first visit estimates the multipliers that the Hessian needs, and steps onto the constraints
            direction = newton.sqp_direction(at, equality, jnp.ones_like(equality), last, first)
        else:
            direction = newton.box_direction(at)
        following = newton.advance(at, direction)
        violation = la.magnitude(jnp.where(equality, at.residuals, jnp.maximum(at.residuals, 0)))
        found = Polished(x, at.value, violation, direction.y, direction.z, empty.piece, direction.regular)
        return _Visit(found, at, direction, following, None, jnp.bool(False))

    return _iterate(visit, start._replace(budget=jnp.minimum(start.budget, _MOST_SMOOTH_STEPS)), empty, None, count)


def _iterate(
    visit: Callable[..., _Visit], start: Start, empty: Polished, memory: Any, constraints: int
) -> tuple[Polished, newton.Local]:
    """Returns the best point, and the last expansion."""
    probing = int(len(empty.y) > 0)

    def advance(search: _Search) -> _Search:
        first, last = search.steps == 0, search.last
        here = visit(search.x, last.direction, last.memory, first)
        price = 2 * la.total(jnp.abs(here.direction.y[:constraints]))
        better = stored(first | _improves(start, here.found, search.best, price))
        retreats = stored(~first & ~last.crossed & _overshot(start, last, here, constraints))
        informed = (search.steps > probing) | (not probing) | (~first & _is_vertex(here))
        if probing:  # regularity is judged along the constraints that were active, so none may have been let go since
            informed &= _count_active(here) >= _count_active(last)
        converged = stored(~retreats & informed & _has_converged(start, last, here))
        going = ~converged & (search.steps < start.budget) & (search.retreats < _MOST_RETREATS)
        return _Search(
            choose(better, here.found, search.best),
            choose(retreats, last, here),
            jnp.where(retreats, last.found.x + (search.x - last.found.x) / 4, here.following),
            search.steps + 1,
            search.retreats + retreats,
            converged,
            going,
        )

    x, no = start.x, jnp.bool(False)
    still = newton.Direction(jnp.zeros_like(x), empty.y, empty.z, no, no)
    rows, unknown = jnp.zeros((len(empty.y), len(x)), x.dtype), jnp.full((len(x), len(x)), jnp.nan, x.dtype)
    nowhere = newton.Local(x, start.lower, start.upper, empty.value, empty.z, empty.y, rows, unknown)
    loop = lax.while_loop if memory is None else long_loop  # only a walk over kinks can be long
    first = _Search(empty, _Visit(empty, nowhere, still, x, memory, no), x, jnp.int32(0), jnp.int32(0), no, ~no)
    end = loop(lambda s: s.going, advance, first)
    best, final = end.best, end.last.found
    # Rounding at a jump or an edge can leave the best value with a point just beside the last one.
    beside = final._replace(x=best.x, value=best.value, violation=best.violation)
    reached = end.converged & is_near(best.x, final.x, start)
    if memory is not None:  # two jumps on one surface have a piece between them whose level no point attains
        reached &= best.value - end.last.level <= start.tol.allowed_gap(best.value) + _rounding(start.tol, best.value)
    return choose(reached, beside, best._replace(regular=no)), end.last.at


def _is_vertex(visit: _Visit) -> Array:
    """Only there does regularity not depend on the multipliers, which a probe merely estimates."""
    return visit.found.regular & (_count_active(visit) >= len(visit.found.x))


def _count_active(visit: _Visit) -> Array:
    return la.total((jnp.concatenate([visit.direction.y, visit.direction.z]) != 0).astype(jnp.int32))


def _rounding(tol: Tolerances, value: Array) -> Array:
    return 64 * epsilon(value) * jnp.abs(value) + 1e-4 * tol.allowed_gap(value)


def _improves(start: Start, found: Polished, best: Polished, price: Array) -> Array:
    """`price` is what a unit of violation saves: a point that used the feasibility tolerance was that much cheaper."""
    tol, value = start.tol, found.value
    no_worse = value <= best.value + _rounding(tol, value) + price * best.violation
    negligible = jnp.minimum(tol.feas_tol / 100 + 1e3 * epsilon(value), tol.feas_tol / 2)
    feasible = found.violation <= jnp.maximum(best.violation, negligible)
    closed = best.value - start.bound <= tol.allowed_gap(best.value)
    stays_closed = ~closed | (value - start.bound <= 0.99 * tol.allowed_gap(value))
    rescued = ~(best.violation <= tol.feas_tol) & (found.violation < best.violation) & jnp.isfinite(value)
    return (no_worse & feasible & stays_closed) | rescued


def _overshot(start: Start, last: _Visit, here: _Visit, constraints: int) -> Array:
    """Whether a step left the domain or went uphill. Along a curved constraint even a good one may climb a little."""
    allowance = _rounding(start.tol, last.level)
    if len(last.direction.y):
        price = 2 * la.total(jnp.abs(last.direction.y[:constraints]))
        allowance += start.tol.allowed_gap(last.level) + la.times(price, la.finite_or(last.found.violation, 0))
    return ~(here.level <= last.level + allowance)


def _has_converged(start: Start, last: _Visit, here: _Visit) -> Array:
    """Whether the step is down to rounding. Near a pole a tiny step is not enough: the Hessian must be steady too."""
    x, eps = here.found.x, epsilon(here.level)
    units = newton.units(x, start)
    length, before = (la.magnitude((visit.following - visit.found.x) / units) for visit in (here, last))
    still = la.every(jnp.abs(here.following - x) <= 4 * eps * jnp.abs(x))
    small = (length <= by_precision(x, 1e-12, 1e-6)) | ((length <= eps**0.5) & (length >= before / 2))
    curvature, earlier = (la.diagonal(visit.at.hessian) for visit in (here, last))
    blur = 1e-2 * jnp.abs(curvature) + 1e3 * eps * la.smallest(jnp.abs(curvature)) + eps
    steady = la.every(jnp.abs(curvature - earlier) <= blur)
    return ~here.crossed & (still | (small & steady & (before > 0)))


def _first_order(problem: Problem, x: Array) -> Polished:
    """`x` as it is, with multipliers from an LP over a tiny neighbourhood."""
    slope, y = jax.grad(problem.objective)(x), jnp.zeros(0, x.dtype)
    if problem.constrained:
        residuals, rows = problem.constraints(x), la.finite_or(jax.jacrev(problem.constraints)(x), 0)
        low, reach = (
            jnp.where(jnp.arange(len(rows)) < problem.ineq.size, -jnp.inf, -residuals),
            10 * problem.tol.feas_tol,
        )
        box = jnp.maximum(problem.lower - x, -reach), jnp.minimum(problem.upper - x, reach)
        y = solve_roughly(make_qp(None, la.finite_or(slope, 0), rows, low, -residuals, *box)).y[len(x) :]
        slope += la.vecmat(y, rows)
    pressed = ((x <= problem.lower) & (slope > 0)) | ((x >= problem.upper) & (slope < 0))
    z = jnp.where(pressed, -slope, 0)
    return unpolished(problem, x)._replace(y=y, z=z)
