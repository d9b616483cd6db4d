"""Indefinite QP through its KKT conditions, on which the objective is linear."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import in_turn
from jaxopt_global.core.solver import State, iterate, report
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import long_loop
from jaxopt_global.numerics.precision import by_precision
from jaxopt_global.qp.implied import implied_box
from jaxopt_global.qp.problem import QP, QPState, make_qp, symmetrised
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.qp.verdict import descent_ray, is_feasible, is_stationary
from jaxopt_global.reverse_convex.kkt_cuts import KKTCuts
from jaxopt_global.reverse_convex.patterns import PatternExpander, root_pattern
from jaxopt_global.search.tree_search import Setup, TreeSearch


class _Notes(NamedTuple):
    problem: QP
    bounded: Array
    shift: Array  # that was taken off P for the rays

    def collect(self, parts: State) -> QPState:
        """Returns the best KKT point, which is the minimum if the search over the rays shows that there is one."""
        (problem, bounded, shift), (x, ray) = self, parts.x
        n, gradient = problem.size, problem.curve(x) + problem.q
        tangent = make_qp(
            None, gradient, problem.rows, problem.low[n:], problem.high[n:], problem.low[:n], problem.high[:n]
        )
        floor, point, y = solve_safely(tangent)
        x = jnp.where(parts.value[0] < jnp.inf, x, problem.clip(point))
        feasible, attained = is_feasible(problem, x), bounded | (parts.bound[1] > -shift / 4)
        ray, descends = descent_ray(problem, x, ray, feasible & ~bounded)
        status = first_status(
            (problem.is_invalid(), Status.INVALID),
            (floor == jnp.inf, Status.INFEASIBLE),
            (descends, Status.UNBOUNDED),
            (~attained, jnp.where(parts.status[1] == Status.OPTIMAL, Status.PRECISION, parts.status[1])),
            (parts.status[0] == Status.INFEASIBLE, Status.PRECISION),
            default=parts.status[0],
        )
        slack = jnp.abs(problem.extend(x) - jnp.where(y > 0, problem.high, problem.low))
        noise = by_precision(x, 1e-8, 1e-4)
        pressing = (slack <= noise * (1 + jnp.abs(problem.extend(x)))) | (floor == jnp.inf)
        bound = jnp.where(attained & (parts.bound[0] < jnp.inf), parts.bound[0], -jnp.inf)
        value = jnp.where(feasible, problem.objective(x), jnp.inf)
        y = jnp.where(pressing, y, 0)
        return QPState(
            x=x,
            value=value,
            bound=bound,
            status=status,
            steps=parts.steps.sum(dtype=jnp.int32),
            y=y,
            ray=ray,
            stationary=is_stationary(problem, x, y),
            condition=jnp.full((), jnp.inf, x.dtype),
        )


@dataclasses.dataclass(frozen=True)
class Complementarity(TreeSearch):
    """For `solve_qp` with any symmetric `P`. It finds the best KKT point, by branching on complementarity pairs.

    That point is the minimum only if one exists. So on an unbounded set a second search proves that the
    objective curves upward along every ray; without that the status is `UNBOUNDED` or `PRECISION`.
    The work grows with the number of constraints; beyond about 30, `minimize` is faster.

    Attributes:
        cutting: whether to use Benacer's (1986) cuts in place of the branching. They keep the vertices of a polytope
            in the space of variables and multipliers, so expect about 10 of those in all. `capacity` counts vertices.
    """

    solves: ClassVar[tuple[str, ...]] = ("solve_qp",)
    default_steps: ClassVar[int] = 1_000_000
    cutting: bool = False

    @property
    def uses_pool(self) -> bool:
        return not self.cutting

    def run(self, problem: QP) -> State:
        if not self.cutting:
            return super().run(problem)
        (parts, notes), method = _with_rays(problem), KKTCuts(self.capacity)
        solve = in_turn(lambda qp: report(iterate(method, qp, loop=long_loop)))
        return notes.collect(jax.vmap(solve)(parts))

    def set_up(self, problem: QP) -> Setup:
        parts, notes = _with_rays(problem)
        roots, x = jax.vmap(root_pattern)(parts)[:, None], jax.vmap(QP.start)(parts)
        return Setup(
            self.forest(PatternExpander(), roots, parts, x, jnp.array([jnp.inf, 0], x.dtype), parts.tol), notes
        )


def _with_rays(problem: QP) -> tuple[QP, _Notes]:
    """Returns two parts: the problem, and its curvature over the rays of unit size."""
    assert problem.P is not None
    n, P = problem.size, symmetrised(problem.P)
    problem = dataclasses.replace(problem, P=P, x0=None, y0=None)
    lower, upper = implied_box(problem.rows, problem.low[n:], problem.high[n:], problem.low[:n], problem.high[:n])
    bounded, tol = jnp.isfinite(upper - lower).all(), problem.tol.only_if(~problem.is_invalid())
    # The second minimum stays near zero only if P is strictly positive on all the rays.
    shift = by_precision(P, 1e-6, 1e-2) * jnp.where(la.magnitude(P) > 0, la.magnitude(P), 1)
    limit = jnp.where(jnp.arange(len(problem.low)) < n, 1, jnp.inf).astype(P.dtype)
    rays = dataclasses.replace(
        problem,
        P=P - shift * jnp.eye(n, dtype=P.dtype),
        q=problem.q * 0,
        low=jnp.where(problem.low > -jnp.inf, 0, -limit),
        high=jnp.where(problem.high < jnp.inf, 0, limit),
        tol=dataclasses.replace(tol.only_if(~bounded), atol=shift / 8, rtol=tol.rtol * 0 + 0.1),
    )
    parts = jax.tree.map(lambda *both: jnp.stack(both), dataclasses.replace(problem, tol=tol), rays)
    return parts, _Notes(problem, bounded, shift)
