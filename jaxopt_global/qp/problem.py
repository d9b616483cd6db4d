"""A quadratic programme, and the state that its methods share."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.records import has_nan, record
from jaxopt_global.core.solver import State, fresh
from jaxopt_global.core.tolerances import QUADRATIC, Tolerances, make_tolerances
from jaxopt_global.numerics.linalg import diagonal, grand_total, matvec, some, total, vecmat
from jaxopt_global.numerics.precision import by_precision


@record
class QP:
    """Minimise `x @ P @ x / 2 + q @ x` subject to `low <= (x, rows @ x) <= high`. `P` is `None` for an LP.

    `low`, `high` and multipliers have n + m entries: the variables first, then the rows. A row with two infinite
    sides is masked. A multiplier is positive at `high` and negative at `low`.
    """

    P: Array | None
    q: Array
    rows: Array
    low: Array
    high: Array
    tol: Tolerances
    x0: Array | None = None  # a warm start: a point,
    y0: Array | None = None  # and multipliers whose signs guess the active set

    @property
    def size(self) -> int:
        return self.q.shape[-1]

    def extend(self, x: Array) -> Array:
        return jnp.concatenate([x, matvec(self.rows, x)])

    def pull(self, y: Array) -> Array:
        """The transpose of `extend`."""
        return y[: self.size] + vecmat(y[self.size :], self.rows)

    def curve(self, x: Array) -> Array:
        return jnp.zeros_like(x) if self.P is None else vecmat(x, self.P)

    def objective(self, x: Array) -> Array:
        return total(x * (self.curve(x) / 2 + self.q))

    def clip(self, x: Array) -> Array:
        return jnp.clip(x, self.low[: self.size], self.high[: self.size])

    def start(self) -> Array:
        return self.clip(jnp.zeros_like(self.q) if self.x0 is None else jnp.where(jnp.isfinite(self.x0), self.x0, 0))

    def is_invalid(self) -> Array:
        # Unlike a reduction of flags, a sum of products with zero is vectorised.
        unusable = [grand_total(0 * a) != 0 for a in (self.P, self.q[None], self.rows) if a is not None]
        crossed = (self.low > self.high) | (self.low == jnp.inf) | (self.high == -jnp.inf)
        return some(jnp.stack([*unusable, has_nan((self.low, self.high, self.tol)), some(crossed[: self.size])]))


def make_qp(
    P: Array | None, q: Array, rows: Array, row_low: Any, row_high: Any, lower: Any, upper: Any, max_steps: Any = None
) -> QP:
    """A subproblem for another method. The sides may be scalars."""

    def sides(of_x: Any, of_rows: Any) -> Array:
        return jnp.concatenate([jnp.broadcast_to(of_x, q.shape), jnp.broadcast_to(of_rows, len(rows))]).astype(q.dtype)

    steps = 20 + 5 * (len(q) + len(rows)) if max_steps is None else max_steps
    tol = make_tolerances(q.dtype, None, None, None, steps, QUADRATIC)
    return QP(P=P, q=q, rows=rows, low=sides(lower, row_low), high=sides(upper, row_high), tol=tol)


def symmetrised(P: Array) -> Array:
    """The matrix of the same quadratic form. One with just one triangle filled could mean two things, and gives NaN."""
    index, size = jnp.arange(len(P), dtype=jnp.int32), jnp.abs(P)
    root = stored(jnp.sqrt(diagonal(size)))
    below, above = (grand_total(jnp.where(part, size, 0)) for part in (index[:, None] > index, index[:, None] < index))
    # Where one triangle is empty, the other is all of the asymmetry.
    excess = grand_total(
        jnp.maximum(size - by_precision(P, 1e-5, 1e-3) * root[:, None] * root, 0) * (index[:, None] != index)
    )
    is_ambiguous = stored(((below == 0) | (above == 0)) & (excess != 0))
    return jnp.where(is_ambiguous, jnp.nan, P / 2 + P.T / 2)


@record
class QPState(State):
    y: Array  # multipliers; after INFEASIBLE, Farkas' certificate
    ray: Array  # after UNBOUNDED, the direction of descent
    stationary: Array  # `x` and `y` meet the KKT conditions and suit a derivative; true until a check finds otherwise
    condition: Array  # of the KKT system on the constraints that have multipliers; `inf` if the method cannot say


def fresh_qp(problem: QP, **fields: Any) -> dict[str, Any]:
    nothing = {"y": jnp.zeros_like(problem.low), "ray": jnp.zeros_like(problem.q), "stationary": jnp.bool(True)}
    return fresh(problem.start(), condition=jnp.full((), jnp.inf, problem.q.dtype), **nothing) | fields


def reported(state: QPState, **changes: Any) -> QPState:
    """`state` without the fields of any one method."""
    return QPState(**{field.name: getattr(state, field.name) for field in dataclasses.fields(QPState)} | changes)
