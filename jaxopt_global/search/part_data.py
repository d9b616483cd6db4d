"""Names the data of a part. They travel as one array, since a block gathers them anew for each of its nodes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxopt_global.enclosure.interval import Interval


class PartData(NamedTuple):
    """Holds the data of a search over boxes. Nodes may be on a last axis."""

    root: Interval
    values: Array  # that the expander's tapes read

    @classmethod
    def read(cls, data: Array, variables: int) -> "PartData":
        return cls(*first_interval(data, variables))


def first_interval(data: Array, size: int) -> tuple[Interval, Array]:
    """Splits off the lower ends and then the upper ends of so many intervals, and returns them with the rest."""
    lo, hi, rest = jnp.split(data, [size, 2 * size])
    return Interval(lo, hi), rest
