"""A sweep's parameters, from a grid or a file, matched to the arguments of the problem's function."""

import inspect
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxopt_global.cli.config import Config
from jaxopt_global.cli.errors import InputError, suggestion
from jaxopt_global.cli.table import key, read_table

_RANGE_KEYS = ("start", "stop", "count", "log")


def read_parameters(config: Config, function: Callable[..., Any]) -> tuple[dict[str, np.ndarray], list[str]]:
    """All the columns, and the names of those that the function takes. The others are carried into the results."""
    arguments = [
        p
        for p in inspect.signature(function).parameters.values()
        if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    ]
    names, required = [p.name for p in arguments], [p.name for p in arguments if p.default is p.empty]
    path = config.parameters
    if path is None:
        columns = _grid(config.grid or {}, names)
    elif path.suffix.lower() in (".npy", ".npz"):
        columns = _arrays(path, names, required)
    else:
        columns = read_table(
            path, required, [name for name in names if name not in required], config.encoding, config.decimal
        )
    used = [name for name in names if name in columns]
    for name in required if used or required else names[:1]:
        if name not in columns:
            raise InputError(f"{config.problem} takes '{name}', but the parameters are {', '.join(columns) or 'empty'}")
    if not used:
        raise InputError(f"{config.problem} must take the parameters as named arguments")
    return columns, used


def _grid(grid: dict[str, Any], names: list[str]) -> dict[str, np.ndarray]:
    """Every combination, with the last parameter running fastest."""
    for name in grid:
        if name not in names:
            raise InputError(
                f"unknown key 'grid.{name}', which is no argument of the problem; {suggestion(name, names)}"
            )
    axes = [_axis(name, values) for name, values in grid.items()]
    index = np.indices([len(axis) for axis in axes])
    return {name: axis[k.ravel()] for name, axis, k in zip(grid, axes, index)}


def _axis(name: str, values: Any) -> np.ndarray:
    for word in values if isinstance(values, dict) else ():
        if word not in _RANGE_KEYS:
            raise InputError(f"unknown key 'grid.{name}.{word}'; {suggestion(word, _RANGE_KEYS)}")
    try:
        if isinstance(values, dict):
            values = (np.geomspace if values.get("log") else np.linspace)(
                values["start"], values["stop"], values["count"]
            )
        axis = np.atleast_1d(np.asarray(values, float))
    except (KeyError, TypeError, ValueError):
        axis = np.zeros(0)
    if not axis.size:
        raise InputError(
            f"grid.{name} must be a number, a list of them, or a table of start, stop and a count of 1 or more"
        )
    return axis


def _arrays(path: Path, names: list[str], required: list[str]) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            loaded = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a NumPy file of plain arrays: {error}") from None
    if isinstance(loaded, np.ndarray) and loaded.dtype.names:
        loaded = {name: loaded[name] for name in loaded.dtype.names}
    elif isinstance(loaded, np.ndarray):
        if len(required) > 1 and loaded.shape[1:2] != (len(required),):
            raise InputError(f"{path} must have a column for each of {', '.join(required)}, got shape {loaded.shape}")
        loaded = dict(zip(required, loaded.swapaxes(0, 1))) if len(required) > 1 else dict.fromkeys(names[:1], loaded)
    known = {key(name): name for name in names}
    columns = {known.get(key(name), name): array for name, array in loaded.items()}
    if len({array.shape[:1] for array in columns.values()}) != 1 or not all(
        array.ndim and len(array) for array in columns.values()
    ):
        raise InputError(
            f"the arrays of {path} must share a leading axis, got { ({name: a.shape for name, a in columns.items()}) }"
        )
    for name in columns.keys() & set(names):
        if columns[name].dtype.kind not in "biuf":
            raise InputError(f"{path}: '{name}' must hold real numbers, got {columns[name].dtype}")
    return columns
