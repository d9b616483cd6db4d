"""A sweep's parameters, from a grid or a file, matched to the arguments of the problem's function."""

import contextlib
import difflib
import json
import re
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxopt_global.cli.cells import key, matcher
from jaxopt_global.cli.config import Config
from jaxopt_global.cli.errors import InputError, reading
from jaxopt_global.cli.grid import MOST_INSTANCES, expand_grid
from jaxopt_global.cli.table import read_table

LARGEST_BYTES = 2**31  # of a file, once it is unpacked
_ALIKE = 0.65  # the share of two names that must match; a word of three letters may have one wrong


def read_parameters(config: Config, names: list[str], required: list[str]) -> tuple[dict[str, np.ndarray], list[str]]:
    """All the columns, and the names of those that the function takes. The others are carried into the results."""
    if config.parameters is None:
        columns = expand_grid(config.grid or {}, names)
    else:
        with reading(config.parameters):
            columns = _from_file(config.parameters, config, names, required)
    used = [name for name in names if name in columns]
    for name in required if used or required else names[:1]:
        if name not in columns:
            raise InputError(f"{config.problem} takes '{name}', but the parameters are {', '.join(columns) or 'empty'}")
    if not used:
        raise InputError(f"{config.problem} must take the parameters as named arguments")
    return columns, used


def _from_file(path: Path, config: Config, names: list[str], required: list[str]) -> dict[str, np.ndarray]:
    optional, is_numpy = [name for name in names if name not in required], path.suffix.lower() in (".npy", ".npz")
    size = path.stat().st_size
    if is_numpy and zipfile.is_zipfile(path):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
    if size > LARGEST_BYTES:
        raise InputError(f"{path} holds {size / 2**30:.1f} GiB; the limit is {LARGEST_BYTES >> 30} GiB")
    if is_numpy:
        columns = _arrays(path, names, required)
    else:
        columns = read_table(path, required, optional, config.encoding, config.decimal)
    if (count := len(next(iter(columns.values())))) > MOST_INSTANCES:
        raise InputError(f"{path} has {count:,} rows; the limit is {MOST_INSTANCES:,}")
    carried = [column for column in columns if column not in names and key(column) not in map(key, config.carry)]
    for name in (name for name in optional if name not in columns):
        for column in (column for column in carried if _resembles(key(column), key(name))):
            raise InputError(
                f"{path}: '{column}' is no parameter; did you mean '{name}'? Rename the column, or add "
                f"carry = [{json.dumps(column, ensure_ascii=False)}] to the config to leave '{name}' at its default"
            )
    return columns


def _resembles(column: str, name: str) -> bool:
    """Misspelt, cut short, or with a unit added."""
    alike = difflib.SequenceMatcher(None, column, name).ratio() >= _ALIKE or sorted(column) == sorted(name)
    return alike or name in re.split(r"[\W_]+", column) or (len(column) > 2 and name.startswith(column))


def _arrays(path: Path, names: list[str], required: list[str]) -> dict[str, np.ndarray]:
    try:
        with open(path, "rb") as file:
            loaded = np.load(file, allow_pickle=False)
            loaded = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is not a NumPy file of plain arrays: {error}") from None
    if isinstance(loaded, np.ndarray) and loaded.dtype.names:
        loaded = {name: loaded[name] for name in loaded.dtype.names}
    elif isinstance(loaded, np.ndarray):
        if len(required) > 1 and loaded.shape[1:2] != (len(required),):
            raise InputError(f"{path} must have a column for each of {', '.join(required)}, got shape {loaded.shape}")
        loaded = dict(zip(required, loaded.swapaxes(0, 1))) if len(required) > 1 else dict.fromkeys(names[:1], loaded)
    named = matcher(names)
    columns = {named(name): np.asarray(array) for name, array in loaded.items()}
    if len(columns) < len(loaded):
        raise InputError(f"{path} has two arrays for one parameter, among {', '.join(loaded)}")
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
