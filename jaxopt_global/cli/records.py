"""The rows of a CSV file in any encoding, one at a time."""

import codecs
import csv
from collections.abc import Iterator
from pathlib import Path

from jaxopt_global.cli.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]

Record = tuple[int, list[str]]  # the line on which it starts, and its cells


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


def records(path: Path, encoding: str, delimiter: str) -> Iterator[Record]:
    latest = ""

    def lines() -> Iterator[str]:
        nonlocal latest
        with open(path, encoding=encoding, newline="") as file:
            for latest in file:
                yield latest if latest[-1] in "\r\n" else latest.rstrip("\x1a\0")
        latest = ""

    reader, line = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True), 1
    while True:
        try:
            for cells in reader:
                yield line, cells
                line = reader.line_num + 1
            return
        except UnicodeError:
            raise InputError(
                f"{path}, row {_undecodable_line(path, encoding)}: this is not {encoding} text; "
                "save it as UTF-8, or set encoding = 'cp1252'"
            ) from None
        except csv.Error as error:
            if reader.line_num > line or not latest:
                raise InputError(f'{path}, row {line}: a quote (") opens here and is not closed') from None
            if "field limit" in str(error):
                raise InputError(
                    f"{path}, row {line}: the limit is {csv.field_size_limit()} characters a cell"
                ) from None
            # Text after a closing quote does no harm within one line.
            yield line, next(csv.reader([latest], delimiter=delimiter, skipinitialspace=True))
            line += 1


def _undecodable_line(path: Path, encoding: str) -> int:
    with open(path, encoding=encoding, errors="replace") as file:
        return next((number for number, line in enumerate(file, 1) if "\ufffd" in line), 1)
