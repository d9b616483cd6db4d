"""The picture of a sweep."""

import importlib.util
import io
from pathlib import Path

import numpy as np

from jaxopt_global import plot
from jaxopt_global.cli.errors import InputError
from jaxopt_global.core.files import check_writable
from jaxopt_global.core.solution import Solution
from jaxopt_global.verification.result import Verification


def check_picture(path: Path, parameters: dict[str, np.ndarray]) -> None:
    """Fails now, and not after the sweep."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("plot needs matplotlib; install this package with its 'plot' extra")
    from matplotlib.figure import Figure

    varying = _varying(parameters)
    if not (len(varying) in (1, 2) and all(column.ndim == 1 for column in varying.values())):
        raise InputError(f"plot needs one or two scalar parameters that vary, got {len(varying)}")
    if path.is_dir():
        raise InputError(f"the plot must be a file, but {path} is a folder")
    trial = Figure(figsize=(1, 1))
    trial.text(0, 0, "x")  # some formats need outside programs for text
    try:
        trial.savefig(io.BytesIO(), format=path.suffix[1:].lower() or None)
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(f"cannot draw {path}: {error}") from None
    check_writable(path)


def draw(path: Path, parameters: dict[str, np.ndarray], solutions: Solution | Verification) -> None:
    plot.sweep(_varying(parameters), solutions).savefig(path, dpi=110)


def _varying(parameters: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: column for name, column in parameters.items() if (column != column[0]).any()}
