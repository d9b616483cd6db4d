"""A job is one check or one measurement, which runs in a process of its own and gives one row of a table."""

from collections.abc import Callable
from typing import Any, NamedTuple

Row = dict[str, Any]  # its columns; the key "faults" lists what went wrong, and keys that start with "_" are not shown
TakeTurn = Callable[[], None]  # returns once every other job is paused, which they stay until this one ends


class Job(NamedTuple):
    name: str
    work: Callable[[TakeTurn], Row]
    on_one_core: bool = False  # of the CPU, in the form for CPUs


def untimed(work: Callable[..., Row], *args: Any) -> Callable[[TakeTurn], Row]:
    """Returns the work of a job that shares the device and the cores with others throughout."""
    return lambda take_turn: work(*args)
