"""What a solve returns, and the one function that grants `OPTIMAL`."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxopt_global.backend.meshless import replicated
from jaxopt_global.backend.records import record
from jaxopt_global.core.status import Status, Unproved, first_status
from jaxopt_global.core.tolerances import Tolerances
from jaxopt_global.jaxpr.insides import Tracer


@record
class Multipliers:
    """Lagrange multipliers, signed so that `grad f + ineq . grad g + eq . grad h - lower + upper = 0`.

    The last three fields are `None` outside their class.
    """

    ineq: Array
    eq: Array
    lower: Any
    upper: Any
    reverse: Array | None = None  # of the reverse-convex constraints
    weights: Array | None = None  # on the ratios, or on the active indices of a semi-infinite constraint
    indices: Any = None  # those active indices


class Result:
    """A result with a `status`, which under `vmap` is a batch of them."""

    status: Array

    @property
    def message(self) -> str:
        """The status and its advice in words. A batch gets a line for each status, with its count."""
        if isinstance(self.status, Tracer):
            raise TypeError("message needs known values; read it outside jit and vmap")
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        lines = [f"{Status(int(code)).name}: {self._advice(Status(int(code)))}" for code in codes]
        return "\n".join(f"{count} {line}" for count, line in zip(counts, lines)) if self.status.ndim else lines[0]

    @property
    def summary(self) -> str:
        """Counts the outcomes of a batch, as in `"4095 OPTIMAL, 1 INVALID"`."""
        return count_statuses(self.status)

    def __getitem__(self, index: Any) -> Self:
        """Selects instances of a batch. The index is as for an array, and acts on the batch axes only."""
        if not self.status.ndim:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no instances to index")
        index = np.asarray(index, None if index else int) if isinstance(index, list | range) else index
        if not any(isinstance(part, Tracer) for part in jax.tree.leaves(index)):
            np.broadcast_to(0, self.status.shape)[index]  # NumPy refuses an index out of range, which JAX would clip
        own = index if isinstance(index, tuple) else (index,)
        rest = self.status.ndim
        return jax.tree.map(lambda leaf: replicated(leaf)[(*own, *[slice(None)] * (leaf.ndim - rest))], self)

    def __iter__(self) -> Iterator[Self]:
        if not self.status.ndim:
            raise TypeError(f"this {type(self).__name__} is not a batch, so it has no instances to iterate over")
        return (self[k] for k in range(len(self.status)))

    @property
    def _is_known(self) -> bool:
        return isinstance(self.status, Array | np.ndarray | np.integer) and not isinstance(self.status, Tracer)

    def _advice(self, status: Status) -> str:
        return status.message


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Result):
    """Holds the result of a solve. Under `vmap` each field gains the batch axes, and `solution[i]` is one instance.

    Attributes:
        x: the best point found, shaped like `lower`.
        value: the objective at `x`; `inf` if no feasible point was found.
        bound: no feasible point has a lower value. True under every status.
        gap: `value - bound`.
        status: a `Status`, as an integer array.
        multipliers: the `Multipliers` at `x`.
        stats: counts of the work done; always holds `"steps"`.
        derivative_trusted: whether the derivatives of this solution can be relied on. It is false where the
            optimality conditions could not be made to hold at `x`, or do not determine it.
    """

    x: Any
    value: Array
    bound: Array
    gap: Array
    status: Array
    multipliers: Multipliers
    stats: dict[str, Array]
    derivative_trusted: Any = None

    @property
    def success(self) -> Array:
        return is_solved(self.status)

    def _advice(self, status: Status) -> str:
        codes = np.asarray(self.stats.get("unproved", 0)) * (np.asarray(self.status) == status)
        is_open = status in (Status.LOCAL, Status.PRECISION, Status.MAX_STEPS, Status.CAPACITY)
        reasons = [Unproved(int(code)).message for code in np.unique(codes) if code and is_open]
        return " ".join(reasons if reasons and status == Status.LOCAL else [status.message, *reasons])

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Solution(x={self.x}, value={self.value}, status={self.status})"
        if self.status.ndim:
            success = np.asarray(self.success)
            values, gaps = np.asarray(self.value)[success], np.asarray(self.gap)[success]
            spread = (
                f"; values {values.min():.6g} to {values.max():.6g}, gaps <= {gaps.max():.2g}" if values.size else ""
            )
            return f"Solution(batch {self.status.shape}: {self.summary}{spread})"
        status = Status(int(self.status))
        x = jax.tree.map(lambda leaf: np.asarray(leaf), self.x)
        advice = "" if status == Status.OPTIMAL else f"\n  {self._advice(status)}"
        if np.isfinite(self.value) and self.derivative_trusted is not None and not self.derivative_trusted:
            advice += "\n  Its derivatives are not to be trusted."
        return f"Solution({status.name}, value={self.value:.10g}, bound={self.bound:.10g}, x={x}){advice}"


def is_solved(status: Array) -> Array:
    return (status == Status.OPTIMAL) | (status == Status.LOCAL)


def count_statuses(status: ArrayLike) -> str:
    """For example `"4095 OPTIMAL, 1 INVALID"`."""
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return ", ".join(f"{count} {Status(int(code)).name}" for code, count in zip(codes, counts)) or "empty"


def certify(value: Array, bound: Array, feasible: Array, stop: Array, tol: Tolerances) -> tuple[Array, ...]:
    """The final `(value, bound, gap, status)`, from a point's value, a proved bound and why the algorithm stopped."""
    feasible = feasible & ~jnp.isnan(value)
    refuted = (stop == Status.INVALID) | (stop == Status.NOT_CONVEX)
    empty = (stop == Status.INFEASIBLE) & ~feasible
    unbounded = stop == Status.UNBOUNDED
    value = jnp.where(unbounded, -jnp.inf, jnp.where(feasible, value, jnp.inf))
    bound = jnp.where(refuted | unbounded | jnp.isnan(bound), -jnp.inf, bound)
    # A point that uses the feasibility tolerance can lie below the bound on exactly feasible ones.
    bound = jnp.minimum(jnp.where(empty, jnp.inf, bound), value)
    gap = jnp.where(jnp.isfinite(value), value - bound, jnp.inf)
    unearned = (stop == Status.OPTIMAL) | (stop == Status.INFEASIBLE) | ((stop == Status.LOCAL) & ~jnp.isfinite(value))
    status = first_status(
        (refuted | empty | unbounded, stop),
        (jnp.isfinite(gap) & (gap <= tol.allowed_gap(value)), Status.OPTIMAL),
        (unearned, Status.PRECISION),
        default=stop,
    )
    return jnp.where(stop == Status.INVALID, jnp.nan, value), bound, gap, status
