"""The rows of a CSV file in any encoding, a batch at a time."""

import codecs
import csv
import functools
import itertools
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from jaxopt_global.cli.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

_BATCH_CHARACTERS = 2**16  # few enough for the rows to stay in the cache
_BATCH_LINES, _MOST_CHARACTERS = 256, 2**24


Row = tuple[int, list[str]]  # the line on which it starts, and its cells


class Batch(NamedTuple):
    """Rows, with their cells in one list."""

    starts: Sequence[int]
    lengths: list[int]
    cells: list[str]

    def rows(self) -> Iterator[Row]:
        ends = itertools.accumulate(self.lengths)
        return ((line, self.cells[end - length : end]) for line, length, end in zip(self.starts, self.lengths, ends))


def batch_of(starts: Sequence[int], rows: Sequence[list[str]]) -> Batch:
    return Batch(starts, list(map(len, rows)), list(itertools.chain.from_iterable(rows)))


def encoding_of(path: Path, given: str | None) -> str:
    """What the file shows of itself comes first."""
    with open(path, "rb") as file:
        start = file.read(200)
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if given is None and start.count(0) > len(start) // 8:
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise InputError(f"unknown encoding '{given}'") from None
    return given or "utf-8"


def batches(path: Path, encoding: str, delimiter: str) -> Iterator[Batch]:
    first, characters = 1, _BATCH_CHARACTERS
    try:
        with open(path, encoding=encoding, newline="") as file:
            while lines := file.readlines(characters):
                # Each batch costs some time for each column, so a wide table needs long ones.
                characters = min(max(_BATCH_CHARACTERS, _BATCH_LINES * len(lines[-1])), _MOST_CHARACTERS)
                lines[-1] = lines[-1].rstrip("\x1a\0")
                if '"' in "".join(lines):
                    first = yield from _with_quotes(path, delimiter, lines, file, first)
                else:
                    cells = delimiter.join([line.rstrip("\r\n") for line in lines]).split(delimiter)
                    lengths = [line.count(delimiter) + 1 for line in lines]
                    yield Batch(range(first, first := first + len(lines)), lengths, cells)
    except UnicodeError:
        raise InputError(
            f"{path}, row {_undecodable_line(path, encoding)}: this is not {encoding} text; "
            "save it as UTF-8, or set encoding = 'cp1252'"
        ) from None


def _with_quotes(path: Path, delimiter: str, lines: list[str], rest: TextIO, first: int) -> Generator[Batch, None, int]:
    """The last row may go on into the `rest` of the file. Returns the number of the line after it."""
    parse = functools.partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
    reader, starts, rows = parse(itertools.chain(lines, rest), strict=True), list[int](), []
    while (k := reader.line_num) < len(lines):
        try:
            rows.append(next(reader))
        except csv.Error as error:
            if reader.line_num > k + 1 or "expected after" not in str(error):
                yield batch_of(starts, rows)  # the header may be among these
                within = f" within {csv.field_size_limit():,} characters" if "limit" in str(error) else ""
                raise InputError(f'{path}, row {first + k}: a quote (") opens here and is not closed{within}') from None
            rows.append(next(parse([lines[k]])))  # text after a closing quote does no harm within one line
        starts.append(first + k)
    yield batch_of(starts, rows)
    return first + reader.line_num


def _undecodable_line(path: Path, encoding: str) -> int:
    with open(path, encoding=encoding, errors="replace") as file:
        return next((number for number, line in enumerate(file, 1) if "\ufffd" in line), 1)
