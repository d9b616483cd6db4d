"""Branching on complementarity pairs (Giannessi and Tomasin, 1973). Each node is an LP."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.device import LP_NODES
from jaxopt_global.numerics import linalg as la
from jaxopt_global.qp.problem import QP, make_qp
from jaxopt_global.qp.subproblems import solve_safely
from jaxopt_global.qp.verdict import is_feasible
from jaxopt_global.search.forest import Block, Expansion

_OPEN, _ACTIVE, _SLACK = 0, 1, 2  # what a node has decided for one side of one constraint


def root_pattern(qp: QP) -> Array:
    """Only infinite sides and equalities are decided."""
    endless, equal = jnp.isinf(jnp.concatenate([qp.high, qp.low])), jnp.tile(qp.low == qp.high, 2)
    return jnp.where(endless, _SLACK, jnp.where(equal, _ACTIVE, _OPEN)).astype(qp.q.dtype)


class PatternExpander:
    """A cell holds a decision for each upper side, then for each lower side."""

    branches = 2
    round_length = 64
    width = LP_NODES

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
