"""Numbers and names as people and spreadsheets write them. A column is handled a block of cells at a time."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

_EITHER_WAY = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 is a thousand or about one
_SHOWS_MARK = {mark: re.compile(rf"^(?!{_EITHER_WAY}$)[^\n{mark}]*+[{mark}][^\n.,]*+$", re.MULTILINE) for mark in ".,"}


class BadCell(Exception):
    def __init__(self, position: int, reason: str) -> None:
        super().__init__(reason)
        self.position = position


def plain(text: str) -> str:
    """Without invisible characters, and with the usual digits and signs."""
    if not text.isascii():
        # Normalising would make plain digits of powers, indices and fractions.
        if not any(unicodedata.category(character) == "No" for character in text):
            text = unicodedata.normalize("NFKC", text)
        text = re.sub("[\u200b\ufeff]", "", text).replace("\u2212", "-")
    return text.strip()


def key(name: str) -> str:
    """A column's name, whatever its case and spacing."""
    return re.sub(r"[\s_-]+", "_", plain(name)).casefold()


def matcher(names: Sequence[str]) -> Callable[[str], str]:
    """Gives the name that a column stands for, or its own. Names that share a key must be spelt exactly."""
    keys = list(map(key, names))
    known = {own: name for own, name in zip(keys, names) if keys.count(own) == 1}
    return lambda column: plain(column) if plain(column) in names else known.get(key(column), column.strip())


def packed(cells: Sequence[str]) -> str:
    """One line for each cell, which takes a fraction of the memory of a list."""
    text = "\n".join(map(str.strip, cells))
    if text.isascii() and text.count("\n") == len(cells) - 1:
        return text
    return "\n".join(plain(cell).replace("\n", "\\n") for cell in cells)


def decimal_mark(blocks: Iterable[str], delimiter: str) -> str | None:
    """The mark that the unambiguous cells use. Failing that, a point, unless semicolons or commas raise a doubt."""
    blocks = list(blocks)
    present = [mark for mark in ".," if any(mark in block for block in blocks)]
    if "," not in present and delimiter != ";":
        return "."
    if len(present) == 1:
        return present[0] if any(map(_SHOWS_MARK[present[0]].search, blocks)) else None
    votes = {mark: sum(len(_SHOWS_MARK[mark].findall(block)) for block in blocks if mark in block) for mark in ".,"}
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def numbers(block: str, mark: str | None) -> np.ndarray:
    """The cells of a `packed` block."""
    if mark is None:
        if not re.search("[.,]", block):
            return numbers(block, ".")
        return np.array([_without_a_mark(k, cell) for k, cell in enumerate(block.split("\n"))])
    # Within these characters `float` takes just what the pattern does, and is faster.
    if not block.encode().translate(None, f"0123456789eE+-\n{mark}".encode()):
        with contextlib.suppress(ValueError):
            return _floats(block)
    good = _lines_of_numbers(mark).match(block + "\n")
    end = good.end() if good else 0
    if end <= len(block):
        cell = block[end:].partition("\n")[0]
        reason = f"'{cell[:40]}' is not a number with '{mark}' as the decimal mark" if cell else "the cell is empty"
        raise BadCell(block.count("\n", 0, end), reason)
    for separator in _group_separators(mark):
        block = block.replace(separator, "")
    return _floats(block)


def _floats(block: str) -> np.ndarray:
    cells = block.replace(",", ".").split("\n")
    values = np.fromiter(map(float, cells), float)
    extremes = np.flatnonzero(np.isinf(values) | (values == 0)).tolist()
    for cell in dict.fromkeys(cells[k] for k in extremes):
        if re.match("[^eE]*[1-9]", cell):
            raise BadCell(cells.index(cell), f"'{cell[:40]}' is outside the range of float64")
    return values


def _without_a_mark(position: int, cell: str) -> float:
    if re.fullmatch(_EITHER_WAY, cell):
        raise BadCell(position, f"'{cell}' is ambiguous; set decimal to '.' or ','")
    try:
        return numbers(cell, "," if cell.count(".") > 1 else ".")[0]
    except BadCell as error:
        raise BadCell(position, str(error)) from None


def _group_separators(mark: str) -> str:
    return " '’" + ("," if mark == "." else ".")


@functools.cache
def _lines_of_numbers(mark: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{_group_separators(mark)}]\d{{3}})++)"
    finite = rf"(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+-]?\d++)?"
    return re.compile(rf"(?:[+-]?(?:{finite}|(?i:inf(?:inity)?))\n)*+")
