"""Reads a CSV file as people and spreadsheets save it, in one pass."""

import collections
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxopt_global.cli.cells import BadCell, decimal_mark, key, matcher, numbers, packed, plain
from jaxopt_global.cli.errors import InputError, suggestion, warn
from jaxopt_global.cli.records import Batch, batch_of, batches, encoding_of

_DELIMITERS = ";\t,|"
_LONGEST_TITLE = 200  # rows above the header
_NUMBER = re.compile(r"[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)?")
_NUMBER_STARTS = frozenset("0123456789+-.")
_SUMMARY_WORDS = ("total", "totals", "totale", "totaal", "sum", "summe", "gesamt", "average", "mean")
_SUMMARY = re.compile(rf"\W*((grand|sub)\W?)?({'|'.join(_SUMMARY_WORDS)})\W*", re.IGNORECASE)


class _Header(NamedTuple):
    delimiter: str
    line: int
    cells: list[str]


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, np.ndarray]:
    """Every column, in the file's order: the named ones as numbers under those names, the others as text."""
    encoding, wanted = encoding_of(path, encoding), [*required, *optional]
    header = _find_header(path, encoding, required, optional)
    names = list(map(matcher(wanted), header.cells))
    for name, count in collections.Counter(names).items():
        if name and count > 1:
            raise InputError(f"{path}, row {header.line}: the column '{name}' appears twice")
    numeric = [k for k, name in enumerate(names) if name in wanted]
    lines, columns = _blocks(path, encoding, header, numeric)
    delimiter = header.delimiter if len(names) > 1 else ""
    mark = decimal or decimal_mark((block for k in numeric for block in columns[k]), delimiter)
    table = {}
    for k, name in enumerate(names):
        blocks, columns[k] = columns[k], []
        if k in numeric:
            table[name] = np.concatenate([_numbers(path, name, *block, mark) for block in zip(blocks, lines)])
        elif name or any(plain("".join(block.tolist())) for block in blocks):
            spare = (f"column_{k + 1}" + "_" * count for count in itertools.count())
            table[name or next(made for made in spare if made not in names)] = np.concatenate(blocks)
    return table


def _find_header(path: Path, encoding: str, required: Sequence[str], optional: Sequence[str]) -> _Header:
    """The header is the first row that names the parameters. Whatever stands above it is a title."""
    found, seen, failures, named = [], [], [], matcher([*required, *optional])
    for delimiter in _DELIMITERS:
        rows = (row for batch in batches(path, encoding, delimiter) for row in batch.rows() if any(map(plain, row[1])))
        title: list[tuple[int, list[str]]] = []
        try:
            for line, cells in itertools.islice(rows, _LONGEST_TITLE):
                names = set(map(named, cells))
                seen += list(map(key, cells)) if len(title) < 10 else []
                if names >= set(required) and names & {*required, *optional}:
                    found.append((_Header(delimiter, line, cells), title))
                    break
                title.append((line, cells))
        except InputError as error:
            failures.append(error)
    if found:
        header, title = min(found, key=lambda pair: (pair[0].line, -len(pair[0].cells)))
        places = [k for k, cell in enumerate(header.cells) if named(cell) in (*required, *optional)]
        for line, cells in title:
            if len(cells) == len(header.cells) and all(_NUMBER.fullmatch(plain(cells[k])) for k in places):
                raise InputError(f"{path}, row {line}: this looks like data, but the header is in row {header.line}")
        return header
    if len(failures) == len(_DELIMITERS):
        raise failures[0]
    missing = next((name for name in required if key(name) not in seen), None)
    hint = f"; no column '{missing}': {suggestion(missing, dict.fromkeys(seen))}" if missing and seen else ""
    raise InputError(f"{path} has no header row with the columns {', '.join(required or optional)}{hint}")


def _data_rows(path: Path, batch: Batch, header: _Header, numeric: int) -> Batch:
    """Each is as long as the header. Blank rows, repeats of the header and whatever stands above it are left out."""
    width, keys = len(header.cells), list(map(key, header.cells))
    if set(batch.lengths) == {width} and batch.starts[0] > header.line:
        if {cell.lstrip()[:1] for cell in batch.cells[numeric::width]} <= _NUMBER_STARTS:
            return batch
    starts, rows = [], []
    for line, cells in batch.rows():
        has_number = len(cells) > numeric and cells[numeric].lstrip()[:1] in _NUMBER_STARTS
        if line <= header.line or not (has_number or (any(map(plain, cells)) and list(map(key, cells)) != keys)):
            continue
        if any(map(plain, cells[width:])):
            raise InputError(f"{path}, row {line}, column {width + 1}: more cells than the header has")
        starts.append(line)
        rows.append((cells + [""] * width)[:width])
    return batch_of(starts, rows)


def _blocks(path: Path, encoding: str, header: _Header, numeric: list[int]) -> tuple[list[np.ndarray], list[list[Any]]]:
    """The rows' lines and each column, in blocks. Numbers stay `packed` until the decimal mark is known."""
    lines, columns = [], [list[Any]() for _ in header.cells]
    doubts: dict[str, str] = {}
    for batch in batches(path, encoding, header.delimiter):
        starts, _, cells = _data_rows(path, batch, header, numeric[0])
        if not starts:
            continue
        lines.append(np.fromiter(starts, np.int32))
        for k in range(len(columns)):
            column = cells[k :: len(columns)]
            if k in numeric:
                columns[k].append(packed(column))
            else:
                columns[k].append(np.array(list(map(str.strip, column)), np.dtypes.StringDType()))
                doubts = dict(_doubts(starts, column, header)) | doubts
    if not lines:
        raise InputError(f"{path} has no rows under its header")
    for doubt in doubts.values():
        warn(f"{path}, {doubt}")
    return lines, columns


def _doubts(lines: Sequence[int], texts: Sequence[str], header: _Header) -> Iterator[tuple[str, str]]:
    """Signs in a column of text that the rows are not the instances that the user means, by kind."""
    joined = "\n".join(texts).lower()
    if any(word in joined for word in _SUMMARY_WORDS):
        for line, text in zip(lines, texts):
            if _SUMMARY.fullmatch(text):
                yield "summary", f"row {line}: '{text.strip()}' looks like a summary, but is solved as an instance"
    if joined.count("\n") >= len(texts) or "\r" in joined:
        for line, text in zip(lines, texts):
            holds_a_row = text.count(header.delimiter) >= len(header.cells) - 1 and re.search(r"\d", text)
            if holds_a_row and re.search("[\r\n]", text):
                yield "quote", f"row {line}: a quote opens here, and the rows up to its end are read as one cell"


def _numbers(path: Path, name: str, block: str, lines: np.ndarray, mark: str | None) -> np.ndarray:
    try:
        return numbers(block, mark)
    except BadCell as error:
        raise InputError(f"{path}, row {lines[error.position]}, column '{name}': {error}") from None
