"""The central cutting plane method of Kortanek and No (1993), after Tallier (1995)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.convex.cuts import Cuts, Oracle, model_floor, no_cuts, off_kinks, tangents
from jaxopt_global.core.problem import Problem, finite_box
from jaxopt_global.core.solver import Solver, State, fresh, improve, require
from jaxopt_global.core.status import RUNNING, Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.kernels.records import record
from jaxopt_global.polytope.polyhedron import Polyhedron, linear_part
from jaxopt_global.qp.subproblems import solve_roughly
from jaxopt_global.semi_infinite.chebyshev import with_radius
from jaxopt_global.semi_infinite.indices import IndexOracle


@record
class _State(State):
    region: Polyhedron
    cuts: Cuts
    born: Array  # the radius when each cut was made
    scale: Array  # of the objective
    floor: Array  # the range of the objective's variable z
    ceiling: Array
    level: Array  # the one objective cut, z + radius <= level, which supersedes all earlier ones (rule 1)
    radius: Array
    counts: Array  # of cuts on the objective and on the constraints
    crowded: Array

    def details(self) -> dict[str, Array]:
        return {"objective_cuts": self.counts[0], "constraint_cuts": self.counts[1]}


@dataclasses.dataclass(frozen=True)
class CentralCuttingPlane(Solver):
    """Each step takes the centre of the largest ball inside the cuts, and cuts it off or lowers the level.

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
        require(self.capacity is None or self.capacity >= 2, f"capacity must be at least 2, got {self.capacity}")

    def oracle(self, problem: Problem) -> Oracle:
        return IndexOracle(problem, self.dyadic_levels)

    def init(self, problem: Problem) -> _State:
        oracle, x = self.oracle(problem), off_kinks(problem, problem.start())
        lower, upper = finite_box(problem.lower, problem.upper, x, 1e3)
        value, slope = jax.value_and_grad(problem.objective)(x)
        spread = la.total(jnp.abs(slope) * (upper - lower)) + 1
        floor, ceiling = jnp.asarray(self.objective_range or (value - spread, jnp.inf), x.dtype)
        capacity = self.capacity or (4 if self.shrink else 20) * (problem.size + 2)
        status = first_status(
            (problem.is_invalid() | ~jnp.isfinite(floor), Status.INVALID), (oracle.looks_nonconvex(), Status.NOT_CONVEX)
        )
        return _State(
            **fresh(x, status=status),
            region=linear_part(problem),
            cuts=no_cuts(oracle, capacity),
            born=jnp.zeros(capacity, x.dtype),
            scale=4 * jnp.maximum(jnp.linalg.norm(slope), 0.25) if self.rescale else jnp.ones_like(value),
            floor=floor,
            ceiling=ceiling,
            level=value + spread if self.level is None else jnp.asarray(self.level, x.dtype),
            radius=jnp.full_like(value, jnp.inf),
            counts=jnp.zeros(2, jnp.int32),
            crowded=jnp.bool(False),
        )

    def step(self, problem: Problem, state: _State) -> _State:
        oracle, cuts = self.oracle(problem), state.cuts
        x, z, radius, slack = _centre(problem, state)
        x = off_kinks(problem, x)
        floor = model_floor(cuts, state.region, x, z)
        dropped = (radius <= self.shrink * state.born) & (slack > by_precision(x, 1e-9, 1e-5)) & (floor.weights == 0)
        cuts = cuts._replace(offsets=jnp.where(dropped, -jnp.inf, cuts.offsets))

        new, values = tangents(oracle, x, oracle.worst(x))
        value, violations = values[0], jnp.where(new.capping, -jnp.inf, values)
        above, violated = value > z, la.largest(violations) > 0
        cutting = above | violated
        chosen = jax.tree.map(lambda rows: rows[jnp.where(above, 0, jnp.argmax(violations))][None], new)
        slot = jnp.argmax(jnp.where(cuts.live, slack, jnp.inf))
        state = improve(
            state, x, jnp.where(violated | (problem.violation(x) > problem.tol.feas_tol / 2), jnp.inf, value)
        )
        exhausted = ~(radius > by_precision(x, 1e-13, 1e-7) * (1 + la.magnitude(x)))
        # With no room under the level and no feasible point, the level may just be too low.
        too_low = (
            exhausted
            & (state.value == jnp.inf)
            & (self.level is None)
            & (floor.bound > state.level - problem.tol.allowed_gap(z))
        )
        status = first_status(
            (state.cuts.contradicted(oracle, x), Status.NOT_CONVEX),
            (floor.bound == jnp.inf, Status.INFEASIBLE),
            (cutting & ~chosen.live[0], Status.INVALID),
            (exhausted & ~too_low, Status.PRECISION),
        )
        slots = jnp.where(cutting, slot, len(slack))[None]
        return dataclasses.replace(
            state,
            status=status,
            bound=jnp.maximum(state.bound, floor.bound),
            cuts=cuts.overwritten(slots, chosen),
            born=state.born.at[slots].set(radius, mode="drop"),
            level=jnp.where(too_low, 10 * floor.bound - 9 * state.floor, jnp.where(cutting, state.level, z)),
            radius=radius,
            counts=state.counts + jnp.stack([above, violated & ~above]),
            crowded=state.crowded | (cutting & cuts.live[slot]),
        )

    def result(self, problem: Problem, state: _State) -> _State:
        refuted = state.cuts.contradicted_anywhere(self.oracle(problem), state.x) & (state.status != Status.INVALID)
        limited = (state.status == RUNNING) | (state.status == Status.PRECISION)
        status = first_status(
            (refuted, Status.NOT_CONVEX), (limited & state.crowded, Status.CAPACITY), default=state.status
        )
        return dataclasses.replace(state, status=status)


def _centre(problem: Problem, state: _State) -> tuple[Array, Array, Array, Array]:
    """The Chebyshev centre (x, z), its radius, and each cut's slack. Only the centre is confined to the region."""
    n, cuts, scale = problem.size, state.cuts, state.scale
    region = state.region.within(*finite_box(problem.lower, problem.upper, problem.start(), 1e3))
    rows = jnp.concatenate([cuts.slopes, -scale * cuts.capping[:, None]], 1)
    rows = with_radius(jnp.concatenate([rows, la.one_hot(n, n + 1)[None] * scale]))
    # Measured from the last point and the level, so that small radii are not lost in rounding.
    sides = jnp.append(jnp.where(cuts.capping, state.level, 0) - cuts.at(state.x), 0)
    ball = region.seen_from(state.x).with_rows(rows, -jnp.inf, sides)
    depth, height = (state.floor - state.level) / scale, (state.ceiling - state.level) / scale
    ball = ball.within(ball.lower.at[n].set(depth), ball.upper.at[n:].set(jnp.stack([height, -depth])))
    point = solve_roughly(ball.program(-la.one_hot(n + 1, n + 2).astype(scale.dtype))).x
    slack = la.ratio(sides - la.matvec(rows, point), rows[:, -1], rows[:, -1] > 0)[:-1]
    return (
        jnp.clip(state.x + point[:n], region.lower, region.upper),
        state.level + scale * point[n],
        point[n + 1],
        slack,
    )
