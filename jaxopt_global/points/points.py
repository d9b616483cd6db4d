"""What a search for all the solutions returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxopt_global.core.solution import Result
from jaxopt_global.core.status import Status

_MESSAGES = {
    Status.OPTIMAL: "Every solution lies in one of the boxes.",
    Status.INFEASIBLE: "There is no solution in the box.",
    Status.CAPACITY: "There are more solutions than `most`, or too many open nodes. Raise it, or shrink the box.",
    Status.MAX_STEPS: "The limit on steps came first, so solutions may be missing. Raise max_steps, or shrink the box.",
}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Points(Result):
    """Roots or minimisers, in `most` slots along the leading axis. Under `vmap` the batch axes come before that.

    Attributes:
        x: a point of each box, shaped like `lower`. An empty slot holds a point inside the whole box.
        value: the objective at `x`, or the largest absolute residual. It is `inf` in an empty slot.
        found: marks the slots in use, which come first.
        lower: the lower corner of a box around each. The boxes do not overlap.
        upper: its upper corner.
        unique: marks a box proved to hold exactly one solution. Any other may hold several, or none.
        status: `OPTIMAL` if no solution lies outside those boxes, and `INFEASIBLE` if there is none at all.
            Under `CAPACITY` and `MAX_STEPS` there may be more.
        stats: counts of the work done; always holds `"steps"`.
        derivative_trusted: marks the points whose derivatives can be relied on.
    """

    x: Any
    value: Array
    found: Array
    lower: Any
    upper: Any
    unique: Array
    status: Array
    stats: dict[str, Array]
    derivative_trusted: Array

    @property
    def count(self) -> Array:
        """Of the boxes."""
        return self.found.sum(-1)

    @property
    def success(self) -> Array:
        """Whether the list is proved complete, though it may be empty."""
        return (self.status == Status.OPTIMAL) | (self.status == Status.INFEASIBLE)

    def _advice(self, status: Status) -> str:
        return _MESSAGES.get(status, status.message)

    def __repr__(self) -> str:
        if not self._is_known:
            return f"Points(x={self.x}, found={self.found}, status={self.status})"
        found, doubtful = np.asarray(self.found), int(np.sum(np.asarray(self.found) & ~np.asarray(self.unique)))
        counts = f"{found.sum()} found" + f", {doubtful} of them not unique" * bool(doubtful)
        if self.status.ndim:
            return f"Points(batch {self.status.shape}: {self.summary}; {counts})"
        status, x = Status(int(self.status)), jax.tree.map(lambda leaf: np.asarray(leaf)[found], self.x)
        return f"Points({status.name}, {counts}, x={x})" + ("" if self.success else f"\n  {self._advice(status)}")
