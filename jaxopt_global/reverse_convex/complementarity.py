"""Indefinite QP by branching on the complementarity pairs of its KKT conditions (Giannessi and Tomasin, 1973)."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.core.solver import State
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.kernels import linalg as la
from jaxopt_global.kernels.device import sizes
from jaxopt_global.kernels.precision import by_precision
from jaxopt_global.qp.implied import implied_box
from jaxopt_global.qp.problem import QP, QPState, make_qp, symmetrised
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.qp.verdict import descent_ray, is_feasible, is_stationary
from jaxopt_global.search.pool import Block, Expansion
from jaxopt_global.search.tree_search import Planting, TreeSearch

_OPEN, _ACTIVE, _SLACK = 0, 1, 2  # what a node has decided for one side of one constraint


@dataclasses.dataclass(frozen=True)
class Complementarity(TreeSearch):
    """For `solve_qp` with any symmetric `P`. At a KKT point the objective is linear, so each node is an LP.

    The best KKT point is the minimum only if one exists. So on an unbounded set a second search proves that the
    objective curves upward along every ray; without that the status is `UNBOUNDED` or `PRECISION`.
    The work grows with the number of constraints; beyond about 30, `minimize` is faster.
    """

    solves: ClassVar[tuple[str, ...]] = ("solve_qp",)
    default_steps: ClassVar[int] = 1_000_000

    def plant(self, problem: QP) -> Planting:
        assert problem.P is not None
        n, P = problem.size, symmetrised(problem.P)
        problem = dataclasses.replace(problem, P=P, x0=None, y0=None)
        lower, upper = implied_box(problem.rows, problem.low[n:], problem.high[n:], problem.low[:n], problem.high[:n])
        # Over the rays of unit size, this one stays near zero only if P is strictly positive on them all.
        shift = by_precision(P, 1e-6, 1e-2) * jnp.where(la.magnitude(P) > 0, la.magnitude(P), 1)
        limit = jnp.where(jnp.arange(len(problem.low)) < n, 1, jnp.inf).astype(P.dtype)
        low, high = jnp.where(problem.low > -jnp.inf, 0, -limit), jnp.where(problem.high < jnp.inf, 0, limit)
        bounded, invalid = jnp.isfinite(upper - lower).all(), problem.is_invalid()
        tol = dataclasses.replace(problem.tol, max_steps=jnp.where(invalid, 0, problem.tol.max_steps))
        of_rays = dataclasses.replace(
            tol.absolute(shift / 8, jnp.where(bounded, 0, tol.max_steps)), rtol=tol.rtol * 0 + 0.1
        )
        rays = dataclasses.replace(
            problem, P=P - shift * jnp.eye(n, dtype=P.dtype), q=problem.q * 0, low=low, high=high, tol=of_rays
        )
        lanes = jax.tree.map(lambda *parts: jnp.stack(parts), dataclasses.replace(problem, tol=tol), rays)
        sides = jnp.concatenate([lanes.high, lanes.low], 1)
        roots = jnp.where(
            jnp.isinf(sides), _SLACK, jnp.where(jnp.tile(lanes.low == lanes.high, 2), _ACTIVE, _OPEN)
        ).astype(P.dtype)
        forest = self.forest(
            _PatternExpander(),
            roots[:, None],
            lanes,
            jax.vmap(QP.start)(lanes),
            jnp.array([jnp.inf, 0], P.dtype),
            lanes.tol,
        )
        return Planting(forest, (problem, bounded, shift))

    def harvest(self, problem: QP, notes: tuple[QP, Array, Array], lanes: State) -> QPState:
        (problem, bounded, shift), (x, ray) = notes, lanes.x
        n, gradient = problem.size, problem.curve(x) + problem.q
        tangent = make_qp(
            None, gradient, problem.rows, problem.low[n:], problem.high[n:], problem.low[:n], problem.high[:n]
        )
        floor, point, y = solve_safely(tangent)
        x = jnp.where(lanes.value[0] < jnp.inf, x, problem.clip(point))
        feasible, attained = is_feasible(problem, x), bounded | (lanes.bound[1] > -shift / 4)
        ray, descends = descent_ray(problem, x, ray, feasible & ~bounded)
        status = first_status(
            (problem.is_invalid(), Status.INVALID),
            (floor == jnp.inf, Status.INFEASIBLE),
            (descends, Status.UNBOUNDED),
            (~attained, jnp.where(lanes.status[1] == Status.OPTIMAL, Status.PRECISION, lanes.status[1])),
            (lanes.status[0] == Status.INFEASIBLE, Status.PRECISION),
            default=lanes.status[0],
        )
        slack = jnp.abs(problem.extend(x) - jnp.where(y > 0, problem.high, problem.low))
        noise = by_precision(x, 1e-8, 1e-4)
        pressing = (slack <= noise * (1 + jnp.abs(problem.extend(x)))) | (floor == jnp.inf)
        bound = jnp.where(attained & (lanes.bound[0] < jnp.inf), lanes.bound[0], -jnp.inf)
        value = jnp.where(feasible, problem.objective(x), jnp.inf)
        y = jnp.where(pressing, y, 0)
        return QPState(
            x=x,
            value=value,
            bound=bound,
            status=status,
            steps=lanes.steps.sum(dtype=jnp.int32),
            y=y,
            ray=ray,
            stationary=is_stationary(problem, x, y),
        )


class _PatternExpander:
    """A cell holds a decision for each upper side, then for each lower side."""

    branches = 2
    round_length = 64

    @property
    def width(self) -> int:
        return sizes().lp_nodes

    def __call__(self, block: Block) -> Expansion:
        return jax.vmap(self._expand, -1, -1)(block)

    def _expand(self, block: Block) -> Expansion:
        qp, pattern = block.data, block.cells
        n, (at_high, at_low) = qp.size, jnp.split(pattern == _ACTIVE, 2)
        low, high = jnp.where(at_high, qp.high, qp.low), jnp.where(at_low, qp.low, qp.high)
        normals = jnp.concatenate([jnp.eye(n, dtype=low.dtype), qp.rows])
        normals, sides = jnp.concatenate([normals, -normals]), la.finite_or(jnp.concatenate([qp.high, -qp.low]), 0)
        # The variables are x and the sides' multipliers; the rows are stationarity and the problem's own.
        rows = jnp.block([[qp.P, normals.T], [qp.rows, jnp.zeros((len(qp.rows), len(sides)), low.dtype)]])
        row_low, row_high = (jnp.concatenate([-qp.q, ends[n:]]) for ends in (low, high))
        box = jnp.pad(low[:n], (0, len(sides))), jnp.concatenate([high[:n], jnp.where(pattern == _SLACK, 0, jnp.inf)])
        steps = jnp.where(block.live, 50 + 5 * sum(rows.shape), 0)
        bound, point, _ = solve_safely(
            make_qp(None, jnp.concatenate([qp.q, -sides]) / 2, rows, row_low, row_high, *box, steps)
        )
        x, y = qp.clip(point[:n]), jnp.maximum(point[n:], 0)

        undecided = pattern == _OPEN
        chosen = jnp.argmax(jnp.where(undecided, y * jnp.maximum(sides - la.matvec(normals, x), 0), -1))
        here, opposite = la.one_hot(chosen, len(sides)), la.one_hot((chosen + len(low)) % len(sides), len(sides))
        children = jnp.stack(
            [jnp.where(here, _ACTIVE, jnp.where(opposite, _SLACK, pattern)), jnp.where(here, _SLACK, pattern)]
        )
        going = undecided.any() & (bound < jnp.inf)
        value = jnp.where(is_feasible(qp, x), qp.objective(x), jnp.inf)
        return Expansion(children, jnp.stack([going, going]), bound, jnp.where(going, jnp.inf, bound), x, value)
