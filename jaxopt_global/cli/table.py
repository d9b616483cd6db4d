"""Reads a CSV file as people and spreadsheets save it."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxopt_global.cli.errors import InputError, suggestion

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_DELIMITERS = ";\t,|"
_EITHER_WAY = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is a thousand or about one

Row = tuple[int, list[str]]  # its line in the file, and its cells


def key(name: str) -> str:
    """A column's name, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", _plain(name)).casefold()


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, np.ndarray]:
    """Every column, in the file's order: the named ones as numbers under those names, the others as text."""
    delimiter, (header_line, header), rows = _find_header(path, _decode(path, encoding), required, optional)
    wanted = {key(name): name for name in [*required, *optional]}
    names = [wanted.get(key(cell), cell.strip()) for cell in header]
    for name in names:
        if name and names.count(name) > 1:
            raise InputError(f"{path}, row {header_line}: the column '{name}' appears twice")
    rows = [row for row in rows if list(map(key, row[1])) != list(map(key, header))]
    if not rows:
        raise InputError(f"{path} has no rows under its header")
    for line, cells in rows:
        if any(map(_plain, cells[len(names) :])):
            raise InputError(f"{path}, row {line}, column {len(names) + 1}: more cells than the header has")
    columns = {
        name or f"column_{k + 1}": [(line, (cells[k:] or [""])[0]) for line, cells in rows]
        for k, name in enumerate(names)
    }
    mark = decimal or _decimal_mark(
        [_plain(cell) for name in wanted.values() for _, cell in columns.get(name, [])], delimiter
    )
    return {
        name: np.array(
            [
                _number(cell, mark, f"{path}, row {line}, column '{name}'") if name in wanted.values() else cell.strip()
                for line, cell in cells
            ]
        )
        for (name, cells), given in zip(columns.items(), names)
        if given or any(_plain(cell) for _, cell in cells)
    }


def _plain(text: str) -> str:
    return (
        re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text) if not re.search("[²³¹½¼¾]", text) else text)
        .replace("\u2212", "-")
        .strip()
    )


def _decode(path: Path, encoding: str | None) -> str:
    raw = path.read_bytes()
    marked = next(
        (name for mark, name in _MARKS if raw.startswith(mark)), "utf-8" if raw.startswith(codecs.BOM_UTF8) else None
    )
    if marked is None and encoding is None and raw[:200].count(0) > len(raw[:200]) // 8:
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8").lstrip("\ufeff").rstrip("\x1a\0")
    except LookupError:
        raise InputError(f"unknown encoding '{encoding}'") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(
            f"{path}, row {line}: this is not {error.encoding} text; save it as UTF-8, or set encoding = 'cp1252'"
        ) from None


def _find_header(path: Path, text: str, required: Sequence[str], optional: Sequence[str]) -> tuple[str, Row, list[Row]]:
    """The header is the first row that names the parameters. Whatever stands above it is a title."""
    found, seen = [], []
    for delimiter in _DELIMITERS:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, cells) for cells in reader if any(map(_plain, cells))]
        except csv.Error as error:
            raise InputError(f"{path}, row {reader.line_num}: {error}") from None
        for k, (_, cells) in enumerate(rows[:200]):
            names = set(map(key, cells))
            seen += list(names) if k < 10 else []
            if names >= set(map(key, required)) and names & set(map(key, [*required, *optional])):
                found.append((delimiter, rows[k], rows[k + 1 :]))
                break
    if found:
        delimiter, header, rows = max(found, key=lambda entry: len(entry[1][1]))
        return delimiter if len(header[1]) > 1 else "", header, rows
    missing = next((name for name in required if key(name) not in seen), None)
    hint = f"; no column '{missing}': {suggestion(missing, dict.fromkeys(seen))}" if missing and seen else ""
    raise InputError(f"{path} has no header row with the columns {', '.join(required or optional)}{hint}")


def _decimal_mark(cells: Sequence[str], delimiter: str) -> str | None:
    """The mark that the unambiguous cells use. Failing that, a point, unless semicolons or commas raise a doubt."""
    marks = [
        max(".,", key=cell.rfind)
        for cell in cells
        if not _EITHER_WAY.fullmatch(cell) and 1 in (cell.count("."), cell.count(","))
    ]
    if marks:
        return max(".,", key=marks.count)
    return None if delimiter == ";" or any("," in cell for cell in cells) else "."


def _number(cell: str, mark: str | None, place: str) -> float:
    text = _plain(cell)
    if mark is None and _EITHER_WAY.fullmatch(text):
        raise InputError(f"{place}: '{text}' is ambiguous; set decimal to '.' or ','")
    mark = mark or ("," if text.count(".") > 1 else ".")
    group = "[ '’" + ("," if mark == "." else ".") + "]"
    whole, fraction = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)", re.escape(mark)
    if re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
        return float(text)
    if not re.fullmatch(rf"[+-]?({whole}({fraction}\d*)?|{fraction}\d+)([eE][+-]?\d+)?", text):
        raise InputError(
            f"{place}: "
            + (f"'{text}' is not a number with '{mark}' as the decimal mark" if text else "the cell is empty")
        )
    return float(re.sub(group, "", text).replace(",", "."))
