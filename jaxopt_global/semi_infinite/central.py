"""The central cutting plane method of Kortanek and No (1993), after Tallier (1995)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import choose, overwritten, picked, record
from jaxopt_global.convex.cuts import Cuts, Floor, closing_status, model_floor, no_cuts, opening_status, tangents
from jaxopt_global.convex.oracle import Oracle, off_kinks
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import Solver, State, check_capacity, fresh, improve, require
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.polytope.linear_part import linear_part
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import half_spaces
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.semi_infinite.chebyshev import with_radius
from jaxopt_global.semi_infinite.indices import IndexOracle
from jaxopt_global.semi_infinite.proof import prove_violation

_FAR = 1e3  # on an unbounded set, centres stay within this many times the size of the start
_RAISE = 10  # a level that proved too low moves this many times as far from the floor


@record
class _State(State):
    region: Polyhedron
    cuts: Cuts
    weights: Array  # of the cuts: the dual solution, from the multipliers of the last ball
    born: Array  # the radius when each cut was made
    scale: Array  # of the objective
    floor: Array  # the range of the objective's variable z
    ceiling: Array
    level: Array  # the one objective cut, z + radius <= level, which supersedes all earlier ones (rule 1)
    radius: Array
    counts: Array  # of cuts on the objective and on the constraints
    crowded: Array
    violation: Array  # of the incumbent, over the whole index set; proved at the end
    first_family: Array  # its number among the cuts' functions

    def details(self) -> dict[str, Array]:
        indexed = self.cuts.live & (self.cuts.tags.number >= self.first_family)
        return {
            "objective_cuts": self.counts[0],
            "constraint_cuts": self.counts[1],
            "incumbent": self.x,
            "incumbent_violation": self.violation,
            "cut_weights": jnp.where(indexed, self.weights, 0),
            "cut_indices": self.cuts.tags.t,
            "cut_families": jnp.maximum(self.cuts.tags.number - self.first_family, 0),
        }


class _Ball(NamedTuple):
    x: Array
    z: Array
    radius: Array
    slack: Array  # of each cut
    multipliers: Array


@dataclasses.dataclass(frozen=True)
class CentralCuttingPlane(Solver):
    """Each step takes the centre of the largest ball inside the cuts, and cuts it off or lowers the level.

    The polish moves `x` to the boundary, so `stats` keeps the method's own answer: the `incumbent` as a flat vector,
    `incumbent_violation`, which is proved and negative if it is strictly feasible, and the dual measure as
    `cut_weights` on `cut_indices` and `cut_families`.

    Attributes:
        shrink: a slack cut is dropped once the radius has fallen to this share of what it was (rule 2); 0 keeps all.
        capacity: how many cuts are kept.
        level: a number above the optimal value. By default one is guessed, and raised if it proves too low.
        objective_range: the ends of z, if known.
        rescale: whether to scale the objective to a gradient below 1, which saves many steps.
        dyadic_levels: look for cuts on a dyadic grid of this depth, and not by climbing. The proof is unchanged.
    """

    solves: ClassVar[tuple[str, ...]] = ("minimize_semi_infinite",)
    default_steps: ClassVar[int] = 20_000
    shrink: float = 0.75
    capacity: int | None = None
    level: float | None = None
    objective_range: tuple[float, float] | None = None
    rescale: bool = True
    dyadic_levels: int | None = None

    def __post_init__(self) -> None:
        require(0 <= self.shrink < 1, f"shrink must be in [0, 1), got {self.shrink}")
        check_capacity(self.capacity, 2)

    def oracle(self, problem: Problem) -> Oracle:
        return IndexOracle(problem, self.dyadic_levels)

    def init(self, problem: Problem) -> _State:
        oracle, x = self.oracle(problem), off_kinks(problem, problem.start())
        lower, upper = finite_box(problem.lower, problem.upper, x, _FAR)
        value, slope = jax.value_and_grad(problem.objective)(x)
        spread = la.total(jnp.abs(slope) * (upper - lower)) + 1
        floor, ceiling = jnp.asarray(self.objective_range or (value - spread, jnp.inf), x.dtype)
        capacity = self.capacity or (4 if self.shrink else 20) * (problem.size + 2)
        status = first_status((~jnp.isfinite(floor), Status.INVALID), default=opening_status(oracle))
        return _State(
            **fresh(x, status=status),
            region=linear_part(problem),
            cuts=no_cuts(oracle, capacity),
            weights=jnp.zeros(capacity, x.dtype),
            born=jnp.zeros(capacity, x.dtype),
            scale=4 * jnp.maximum(jnp.linalg.norm(slope), 0.25) if self.rescale else jnp.ones_like(value),
            floor=floor,
            ceiling=ceiling,
            level=value + spread if self.level is None else jnp.asarray(self.level, x.dtype),
            radius=jnp.full_like(value, jnp.inf),
            counts=jnp.zeros(2, jnp.int32),
            crowded=jnp.bool(False),
            violation=jnp.full_like(value, jnp.inf),
            first_family=jnp.int32(oracle.ordinary),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        before, oracle, ball = state, self.oracle(problem), _largest_ball(problem, state)
        x, floor = ball.x, model_floor(state.cuts, state.region, ball.x, ball.z)
        state = _drop_slack_cuts(_recover_dual(state, ball), ball, floor, self.shrink)

        new, values = tangents(oracle, x, oracle.worst(x))
        value, violations = values[0], jnp.where(new.capping, -jnp.inf, values)
        above, violated = value > ball.z, la.largest(violations) > 0
        state = improve(
            state, x, jnp.where(violated | (problem.violation(x) > problem.tol.feas_tol / 2), jnp.inf, value)
        )
        # A cut on the objective comes first, then one on a constraint. A centre that needs neither lowers the level.
        cut, cutting = picked(new, jnp.where(above, 0, jnp.argmax(violations))[None]), above | violated
        state = choose(cutting, _add_cut(state, ball, cut), dataclasses.replace(state, level=ball.z))

        exhausted = ~(ball.radius > by_precision(x, 1e-13, 1e-7) * (1 + la.magnitude(x)))
        # With no room under a guessed level and no feasible point, the level may just be too low.
        no_room = floor.bound > before.level - problem.tol.allowed_gap(ball.z)
        too_low = exhausted & no_room & (state.value == jnp.inf) & (self.level is None)
        status = first_status(
            (before.cuts.contradicted(oracle, x), Status.NOT_CONVEX),
            (floor.bound == jnp.inf, Status.INFEASIBLE),
            (cutting & ~cut.live[0], Status.INVALID),
            (exhausted & ~too_low, Status.PRECISION),
        )
        return dataclasses.replace(
            state,
            status=status,
            bound=jnp.maximum(state.bound, floor.bound),
            level=jnp.where(too_low, state.floor + _RAISE * (floor.bound - state.floor), state.level),
            radius=ball.radius,
            counts=state.counts + jnp.stack([above, violated & ~above]),
        )

    def result(self, problem: Problem, state: _State) -> _State:
        status = closing_status(self.oracle(problem), state.cuts, state.x, state.status, state.crowded)
        # Only the sign matters here, and that may be decided far below `feas_tol`.
        finer = dataclasses.replace(problem.tol, feas_tol=problem.tol.feas_tol * by_precision(state.x, 1e-5, 1e-2))
        proved, _, _ = prove_violation(dataclasses.replace(problem, tol=finer), state.x, state.value < jnp.inf)
        return dataclasses.replace(state, status=status, violation=proved)


def _largest_ball(problem: Problem, state: _State) -> _Ball:
    """The Chebyshev centre in (x, z). Only the centre is confined to the region."""
    n, cuts, scale = problem.size, state.cuts, state.scale
    region = state.region.within(*finite_box(problem.lower, problem.upper, problem.start(), _FAR))
    normals = jnp.concatenate([cuts.slopes, -scale * cuts.capping[:, None]], 1)
    normals = with_radius(jnp.concatenate([normals, la.one_hot(n, n + 1)[None] * scale]))
    # Measured from the last point and the level, so that small radii are not lost in rounding.
    rows = half_spaces(normals, jnp.append(jnp.where(cuts.capping, state.level, 0) - cuts.at(state.x), 0))
    balls = region.seen_from(state.x).with_rows(rows)
    depth, height = (state.floor - state.level) / scale, (state.ceiling - state.level) / scale
    balls = balls.within(balls.lower.at[n].set(depth), balls.upper.at[n:].set(jnp.stack([height, -depth])))
    found = solve_roughly(balls.program(-la.one_hot(n + 1, n + 2).astype(scale.dtype)))
    step, rise, radius, lengths = found.x[:n], found.x[n], found.x[n + 1], normals[:, -1]
    x = off_kinks(problem, jnp.clip(state.x + step, region.lower, region.upper))
    slack = la.ratio(-rows.excess(found.x), lengths, lengths > 0)[:-1]
    return _Ball(x, state.level + scale * rise, radius, slack, jnp.maximum(found.y[n + 2 :][: len(slack)], 0))


def _recover_dual(state: _State, ball: _Ball) -> _State:
    """The multipliers, per unit of those on the objective's cuts. Until there are such, there is no dual solution."""
    on_objective = jnp.where(state.cuts.capping, ball.multipliers, 0).sum()
    return dataclasses.replace(state, weights=la.ratio(ball.multipliers, on_objective, on_objective > 0, 0))


def _drop_slack_cuts(state: _State, ball: _Ball, floor: Floor, shrink: float) -> _State:
    """Rule 2. Waiting for the radius to shrink is what prevents cycling. A cut that the bound rests on stays."""
    slack = ball.slack > by_precision(ball.x, 1e-9, 1e-5)
    dropped = slack & (ball.radius <= shrink * state.born) & (floor.weights == 0)
    return dataclasses.replace(state, cuts=state.cuts._replace(rows=state.cuts.rows.masked(dropped)))


def _add_cut(state: _State, ball: _Ball, cut: Cuts) -> _State:
    """In a free slot, or else in place of the slackest."""
    slot = jnp.argmax(jnp.where(state.cuts.live, ball.slack, jnp.inf))
    return dataclasses.replace(
        state,
        cuts=overwritten(state.cuts, slot[None], cut),
        weights=state.weights.at[slot].set(0),
        born=state.born.at[slot].set(ball.radius),
        crowded=state.crowded | state.cuts.live[slot],
    )
