"""Writes a sweep's results as CSV or as a NumPy archive. `docs/formats.md` has both formats."""

import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_global.cli.errors import InputError
from jaxopt_global.core.files import atomically, check_writable
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status
from jaxopt_global.verification.result import Verification

Column = tuple[str, np.ndarray]

FORMAT_VERSION = 1
_ROWS_AT_ONCE = 2**14
_LARGEST_TEXT = 2**31  # bytes


def check_destination(path: Path) -> None:
    """Fails now, and not after the sweep."""
    if path.suffix.lower() not in (".csv", ".npz") or path.is_dir():
        raise InputError(f"the output must be a .csv or .npz file, got {path}")
    check_writable(path)


def check_columns(path: Path, parameters: dict[str, np.ndarray]) -> None:
    """An archive pads every text of a column to the longest."""
    for name, column in parameters.items() if path.suffix.lower() == ".npz" else ():
        if column.dtype.kind == "T" and _padded_type(column).itemsize * len(column) > _LARGEST_TEXT:
            raise InputError(f"the column '{name}' would take over {_LARGEST_TEXT >> 30} GiB in {path}; write a .csv")


def _padded_type(texts: np.ndarray) -> np.dtype:
    return np.dtype(f"U{np.strings.str_len(texts).max(initial=1)}")


def write_results(path: Path, parameters: dict[str, np.ndarray], solutions: Solution | Verification) -> None:
    is_archive = path.suffix.lower() == ".npz"
    fields = [
        (f"x.{jax.tree_util.keystr(at, simple=True, separator='.')}" if at else "x", np.asarray(leaf))
        for at, leaf in jax.tree.leaves_with_path(solutions.x)
    ]
    outcome = ("proved", "refuted") if isinstance(solutions, Verification) else ("gap",)
    fields += [(name, np.asarray(getattr(solutions, name))) for name in ("value", "bound", *outcome)]
    statuses = np.array([status.name for status in Status])[np.asarray(solutions.status)]
    version = np.full(() if is_archive else len(statuses), FORMAT_VERSION)
    fields += [("status", statuses), ("format_version", version)]
    columns = _named_apart(list(parameters.items()), fields, _members if is_archive else _headings)
    with atomically(path) as file:
        if is_archive:
            arrays: dict[str, Any] = {n: a.astype(_padded_type(a)) if a.dtype.kind == "T" else a for n, a in columns}
            np.savez(file, **arrays, allow_pickle=False)
        else:
            _write_csv(file, columns)


def _named_apart(parameters: list[Column], fields: list[Column], claims: Callable[..., list[str]]) -> list[Column]:
    """Returns all of them, in that order. `claims` gives the names that a column takes up in the file.

    Every name that can stay is decided first, so that a new name never displaces one.
    """
    taken: set[str] = set()
    reserved = {"file", "allow_pickle", *(name for name, _ in fields)}  # the first two are arguments of `np.savez`

    def claim(name: str, array: np.ndarray) -> bool:
        if is_free := taken.isdisjoint(wanted := claims(name, array)):
            taken.update(wanted)
        return is_free

    def renamed(array: np.ndarray, names: Iterator[str]) -> Column:
        return next(name for name in names if claim(name, array)), array

    field_stays = [claim(*field) for field in fields]
    parameter_stays = [name not in reserved and claim(name, array) for name, array in parameters]
    return [
        (name, array) if stays else renamed(array, ("parameter." * k + name for k in itertools.count(1)))
        for (name, array), stays in zip(parameters, parameter_stays)
    ] + [
        (name, array) if stays else renamed(array, (f"{name}#{k}" for k in itertools.count(2)))
        for (name, array), stays in zip(fields, field_stays)
    ]


def _members(name: str, _: np.ndarray) -> list[str]:
    """`np.load` finds an array under either."""
    return [name, name + ".npy"]


def _headings(name: str, array: np.ndarray) -> list[str]:
    return [inert(name + "".join(f"[{k}]" for k in index)) for index in np.ndindex(array.shape[1:])]


def _write_csv(file: Any, columns: list[Column]) -> None:
    flat = [array[(slice(None), *index)] for _, array in columns for index in np.ndindex(array.shape[1:])]
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(heading for column in columns for heading in _headings(*column))
    for start in range(0, len(flat[0]), _ROWS_AT_ONCE):
        writer.writerows(zip(*(_cells(array[start : start + _ROWS_AT_ONCE]) for array in flat)))
    text.detach()


def _cells(block: np.ndarray) -> list[Any]:
    entries = (block.astype(str) if block.dtype.kind == "S" else block).tolist()
    return list(map(inert, entries)) if block.dtype.kind in "STU" else entries


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@＝＋－＠") or text[:1] in tuple("\t\r\n")
    return "'" + text if risky and not re.fullmatch(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?", text) else text
