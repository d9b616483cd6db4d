"""Writes a sweep's results as CSV or as a NumPy archive. `docs/formats.md` has both formats."""

import csv
import io
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxopt_global.cli.errors import InputError
from jaxopt_global.core.files import atomically, check_writable
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status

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


def write_results(path: Path, parameters: dict[str, np.ndarray], solutions: Solution) -> None:
    leaves = jax.tree.leaves_with_path(solutions.x)
    fields = {
        f"x.{jax.tree_util.keystr(at, simple=True, separator='.')}" if at else "x": np.asarray(leaf)
        for at, leaf in leaves
    }
    fields |= {name: np.asarray(getattr(solutions, name)) for name in ("value", "bound", "gap")}
    fields["status"] = np.array([status.name for status in Status])[np.asarray(solutions.status)]
    taken = {*fields, "format_version", "file", "allow_pickle"}
    columns: dict[str, Any] = {
        f"parameter.{name}" if name in taken else name: array for name, array in parameters.items()
    } | fields
    with atomically(path) as file:
        if path.suffix.lower() == ".npz":
            columns = {name: a.astype(_padded_type(a)) if a.dtype.kind == "T" else a for name, a in columns.items()}
            np.savez(file, **columns, format_version=np.array(FORMAT_VERSION), allow_pickle=False)
        else:
            _write_csv(file, columns | {"format_version": np.full(len(fields["status"]), FORMAT_VERSION)})


def _write_csv(file: Any, columns: dict[str, np.ndarray]) -> None:
    flat = {
        name + (f"[{']['.join(map(str, index))}]" if index else ""): array[(slice(None), *index)]
        for name, array in columns.items()
        for index in np.ndindex(array.shape[1:])
    }
    text = io.TextIOWrapper(file, "utf-8", newline="")
    writer = csv.writer(text)
    writer.writerow(map(inert, flat))
    for start in range(0, len(columns["status"]), _ROWS_AT_ONCE):
        writer.writerows(zip(*(_cells(array[start : start + _ROWS_AT_ONCE]) for array in flat.values())))
    text.detach()


def _cells(block: np.ndarray) -> list[Any]:
    entries = (block.astype(str) if block.dtype.kind == "S" else block).tolist()
    return list(map(inert, entries)) if block.dtype.kind in "STU" else entries


def inert(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    risky = text.lstrip()[:1] in tuple("=+-@＝＋－＠") or text[:1] in tuple("\t\r\n")
    return "'" + text if risky and not re.fullmatch(r"[+-]?(\d+[.,]?\d*|\.\d+)([eE][+-]?\d+)?", text) else text
