"""Which kind of device a solve is traced for, and how much work suits it at a time."""

import math
from typing import NamedTuple

import jax


def on_cpu() -> bool:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


class Sizes(NamedTuple):
    """A CPU wants its arrays in cache and no lane waiting for another. An accelerator wants long rows."""

    stepped_lanes: int  # instances that take a solver's steps together
    polished_lanes: int  # more, since they all take a few steps
    lp_nodes: int  # in a block of nodes that each solve an LP
    simplex_nodes: int
    open_nodes: int  # the default capacity of a tree search
    tape_lanes: int  # at most
    tape_entries: int  # rows times lanes
    model_lanes: int  # at most
    model_entries: int  # of the largest array of coefficients
    model_slice: int  # of a longer one, that are computed at a time


_CPU = Sizes(32, 128, 16, 32, 2**14, 64, 2**17, 32, 2**16, 2**14)
_ACCELERATOR = Sizes(2**14, 2**16, 4096, 4096, 2**21, 2**14, 2**26, 2**10, 2**24, 2**26)
_VECTOR = 8
_FEWEST_TAPE_LANES = 16  # below this, reading an instruction costs more than running it


def sizes() -> Sizes:
    return _CPU if on_cpu() else _ACCELERATOR


def lane_width(rows: int) -> int:
    """How many lanes a tape with that many rows evaluates together."""
    fitting = 2 ** int(math.log2(max(1, sizes().tape_entries // rows)))
    return min(sizes().tape_lanes, max(_FEWEST_TAPE_LANES, fitting))


def model_lanes(coefficients: int) -> int:
    """How many boxes a Taylor model with that many coefficients is computed for together.

    If too few fit to fill a vector, one alone leaves the vectors to the entries of its arrays.
    """
    fitting = 2 ** int(math.log2(max(1, sizes().model_entries // coefficients)))
    return min(sizes().model_lanes, fitting) if fitting >= _VECTOR else 1
