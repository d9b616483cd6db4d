"""What `verify` returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_global.core.solution import Result, count_statuses
from jaxopt_global.core.status import Status

_ADVICE = {
    Status.OPTIMAL: "The claim is decided. Read `proved` and `refuted`.",
    Status.MAX_STEPS: "A limit came first. Raise max_steps or time_limit, or shrink the box.",
    Status.PRECISION: (
        "The least output is within rounding of at_least, and more steps will not help. Ask for a slightly lower "
        "level, or cut out the point where it touches with ineq; in float32, use float64. If `bound` is far below "
        "the level, look for a pole, the edge of a domain, or constraints with no strictly feasible point."
    ),
    Status.INVALID: "The data are unusable. Look for NaN or crossed bounds.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Verification(Result):
    """Holds the answer of `verify`. Under `vmap` each field gains the batch axes, and `result[i]` is one instance.

    Attributes:
        proved: every output is at least the level at every feasible point, rigorously and with no tolerance.
        refuted: `x` is feasible, and an output there is below the level or NaN. Where real arithmetic leaves
            that open, what JAX computes counts.
        x: the worst point seen, shaped like `lower`.
        value: the least output at `x`; `inf` if no feasible point was seen. Its derivatives hold `x` fixed.
        bound: no output is below it at a feasible point. True under every status. It has no derivatives.
        status: `OPTIMAL` if one of the flags is set, and otherwise the reason why neither is.
        stats: counts of the work done; always holds `"steps"`.
    """

    proved: Array
    refuted: Array
    x: Any
    value: Array
    bound: Array
    status: Array
    stats: dict[str, Array]

    @property
    def success(self) -> Array:
        """Whether the claim is decided, one way or the other."""
        return self.proved | self.refuted

    @property
    def summary(self) -> str:
        counts = [f"{count} {name}" for name in ("proved", "refuted") if (count := np.sum(getattr(self, name)))]
        undecided = np.asarray(self.status)[~np.asarray(self.success)]
        return ", ".join([*counts, count_statuses(undecided)] if undecided.size or not counts else counts)

    def _advice(self, status: Status) -> str:
        return _ADVICE.get(status, status.message)

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Verification(proved={self.proved}, refuted={self.refuted}, x={self.x})"
        if self.status.ndim:
            return f"Verification(batch {self.status.shape}: {self.summary})"
        status, x = Status(int(self.status)), jax.tree.map(np.asarray, self.x)
        verdict = "proved" if self.proved else "refuted" if self.refuted else status.name
        advice = "" if self.success else f"\n  {self._advice(status)}"
        return f"Verification({verdict}, value={self.value:.10g}, bound={self.bound:.10g}, x={x}){advice}"
