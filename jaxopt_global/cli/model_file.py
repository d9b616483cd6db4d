"""Reads an LP or a QP from an MPS, QPS or LP file, through highspy."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopt_global.cli.errors import InputError

LARGEST_SIZE = 1000  # variables plus rows, since the methods are dense


class Model(NamedTuple):
    """The file's objective is `sign` times the one in `arguments`, plus `constant`."""

    arguments: dict[str, np.ndarray]
    sign: int
    constant: float
    names: list[str]


def read_model(path: Path) -> Model:
    model = _parse(path)
    lp, n = model.lp_, model.lp_.num_col_
    if any(int(kind) for kind in lp.integrality_):
        raise InputError(f"{path} has integer or semi-continuous variables; only continuous problems can be solved")
    if n + lp.num_row_ > LARGEST_SIZE:
        raise InputError(f"{path} has {n} variables and {lp.num_row_} rows; the limit is {LARGEST_SIZE} together")
    if not n:
        raise InputError(f"{path} has no variables; is it an MPS, QPS or LP file?")
    sign, rows = int(lp.sense_), _dense(lp.a_matrix_, lp.num_row_, n)
    low, high = np.array(lp.row_lower_), np.array(lp.row_upper_)
    equal = low == high
    above, below = ~equal & (high < np.inf), ~equal & (low > -np.inf)
    arguments = {"G": np.vstack([rows[above], -rows[below]]), "h": np.concatenate([high[above], -low[below]])}
    arguments |= {"A": rows[equal], "b": low[equal], "lb": np.array(lp.col_lower_), "ub": np.array(lp.col_upper_)}
    cost = sign * np.array(lp.col_cost_)
    if model.hessian_.dim_:
        lower = np.tril(_dense(model.hessian_, n, n))
        arguments |= {"P": sign * (lower + np.tril(lower, -1).T), "q": cost}
    else:
        arguments["c"] = cost
    return Model(arguments, sign, lp.offset_, list(lp.col_names_) or [f"x{k}" for k in range(n)])


def _parse(path: Path) -> Any:
    try:
        import highspy
    except ImportError:
        raise InputError("reading model files needs highspy; install this package with its 'files' extra") from None
    suffix, raw = path.suffix.lower(), path.read_bytes()
    if suffix not in (".mps", ".qps", ".lp"):
        raise InputError(f"{path} must be an .mps, .qps or .lp file")
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    # HiGHS goes by the suffix, and reads only plain text.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "model.lp" if suffix == ".lp" else "model.mps")
        copy.write_text("\n".join(text.splitlines()) + "\n", "utf-8")
        if highs.readModel(str(copy)) == highspy.HighsStatus.kError:
            raise InputError(f"{path} cannot be read as {suffix[1:].upper()}")
    return highs.getModel()


def _dense(matrix: Any, rows: int, columns: int) -> np.ndarray:
    """From compressed columns."""
    dense, starts = np.zeros((rows, columns)), np.array(matrix.start_, int)
    entries = np.array(matrix.index_, int)[: starts[-1]], np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    dense[entries] = matrix.value_[: starts[-1]]
    return dense
