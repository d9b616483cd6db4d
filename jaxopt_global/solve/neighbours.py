"""Orders the rows of a batch so that each chunk holds neighbours, which share most of their search."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxopt_global.search.forest import FEWEST_PARTS
from jaxopt_global.search.groups.tree import sample_of

_SAMPLES, _MOST_COLUMNS = 256, 256  # that are looked at to choose a coordinate


def neighbours_together(leaves: list[Any], rows: np.ndarray, width: int) -> Iterator[np.ndarray]:
    """Yields the rows, halved by their widest coordinate until `width` are left. Every host finds the same order."""
    columns = _columns(leaves) if width >= FEWEST_PARTS and len(rows) > width else []
    whole = _spreads(columns, rows) if columns else None

    def halved(rows: np.ndarray) -> Iterator[np.ndarray]:
        if whole is None or len(rows) <= width:
            yield from (rows[start : start + width] for start in range(0, len(rows), width))
            return
        shares = np.divide(_spreads(columns, rows), whole, out=np.zeros_like(whole), where=whole > 0)
        below = _lowest(_finite(columns[shares.argmax()][rows]), -(-len(rows) // width) // 2 * width)
        yield from halved(rows[below])
        yield from halved(rows[~below])

    return halved(rows)


def _columns(leaves: list[Any]) -> list[np.ndarray]:
    tables = [leaf.reshape(len(leaf), -1) for leaf in leaves if isinstance(leaf, np.ndarray) and leaf.size]
    return [column for table in tables if table.dtype.kind in "biuf" for column in table.T[:_MOST_COLUMNS]]


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(float), nan=np.inf).clip(-1e300, 1e300)


def _spreads(columns: list[np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Of a sample without its tails, so that a few wild rows change nothing."""
    picked = rows[sample_of(len(rows), _SAMPLES)]
    samples = np.sort([_finite(column[picked]) for column in columns])
    return samples[:, -1 - _SAMPLES // 16] - samples[:, _SAMPLES // 16]


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    """Marks that many. Ties go by position, since `argpartition` settles them differently on different processors."""
    threshold = np.partition(values, count - 1)[count - 1]
    below, tied = values < threshold, values == threshold
    return below | (tied & (tied.cumsum() <= count - below.sum()))
