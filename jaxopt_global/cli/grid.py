"""The instances of a config's grid."""

import math
from typing import Any

import numpy as np

from jaxopt_global.cli.errors import InputError, suggestion

MOST_INSTANCES = 10**8  # the parameters and the results are all held in memory
_RANGE_KEYS = ("start", "stop", "count", "log")


def expand_grid(grid: dict[str, Any], names: list[str]) -> dict[str, np.ndarray]:
    """Every combination, with the last parameter running fastest."""
    for name in grid:
        if name not in names:
            raise InputError(
                f"unknown key 'grid.{name}', which is no argument of the problem; {suggestion(name, names)}"
            )
    counts = [_checked_count(name, values) for name, values in grid.items()]
    if math.prod(counts) > MOST_INSTANCES:
        raise InputError(f"the grid has {math.prod(counts):,} points; the limit is {MOST_INSTANCES:,}")
    points = np.arange(math.prod(counts))
    return {
        name: _axis(values)[points // math.prod(counts[k + 1 :]) % counts[k]]
        for k, (name, values) in enumerate(grid.items())
    }


def _checked_count(name: str, values: Any) -> int:
    if isinstance(values, dict):
        _check_range(name, values)
        return values["count"]
    try:
        axis = _axis(values)
    except (TypeError, ValueError, OverflowError):
        axis = np.zeros(0)
    if not axis.size or np.isnan(axis).any():
        raise InputError(f"grid.{name} must be a number, a list of them, or a table of start, stop and count")
    return len(axis)


def _check_range(name: str, given: dict[str, Any]) -> None:
    for word in given:
        if word not in _RANGE_KEYS:
            raise InputError(f"unknown key 'grid.{name}.{word}'; {suggestion(word, _RANGE_KEYS)}")

    def require(word: str, condition: bool, what: str) -> None:
        if not condition:
            raise InputError(f"grid.{name}.{word} must be {what}, got {given.get(word, 'none')!r}")

    require("count", type(given.get("count")) is int and given["count"] >= 1, "a whole number, at least 1")
    require("log", type(given.get("log", False)) is bool, "true or false, without quotes")
    for word in ("start", "stop"):
        end = np.array(given.get(word), object)  # a list makes a range of vectors
        finite = end.size and all(type(entry) in (int, float) and abs(entry) < math.inf for entry in end.flat)
        require(word, bool(finite), "a finite number")
    if len({np.shape(given["start"]), np.shape(given["stop"])} - {()}) > 1:
        raise InputError(f"grid.{name} has a start and a stop of different shapes")
    if given.get("log") and not np.all(np.sign(given["start"]) * np.sign(given["stop"]) > 0):
        raise InputError(f"grid.{name} has log = true, so start and stop must have the same sign and not be zero")


def _axis(values: Any) -> np.ndarray:
    if isinstance(values, dict):
        spaced = np.geomspace if values.get("log") else np.linspace
        values = spaced(np.array(values["start"], float), np.array(values["stop"], float), values["count"])
    return np.atleast_1d(np.asarray(values, float))
