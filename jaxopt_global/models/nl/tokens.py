"""The body of a file, whose two encodings hold the same items in the same order."""

import abc
import math
import re
import struct

from jaxopt_global.models.builder import coefficient, number
from jaxopt_global.models.errors import ModelError

_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)
TRUNCATED = "the file ends too early"


def whole_number(text: str) -> int:
    if not _INTEGER.fullmatch(text):
        raise ModelError(f"expected a whole number, got '{text[:40]}'")
    return int(text)


class Tokens(abc.ABC):
    """The body is a list of records. Most start with a letter or a digit, their key."""

    @abc.abstractmethod
    def at_end(self) -> bool: ...

    @abc.abstractmethod
    def record(self, has_key: bool = True) -> str:
        """Moves on to the next one, and gives its key."""

    @abc.abstractmethod
    def integer(self, code: str = "i") -> int:
        """`code` is its type in a binary file, as for `struct`."""

    @abc.abstractmethod
    def real(self, is_side: bool = False) -> float:
        """Only a side may be infinite."""

    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def placed(self, error: ModelError) -> ModelError:
        """With the place that was last read."""

    def index(self, count: int, of: str) -> int:
        if not 0 <= (found := self.integer()) < count:
            raise ModelError(f"there is no {of} {found}; the header declares {count}")
        return found

    def count(self, least: int = 0) -> int:
        if (found := self.integer()) < least:
            raise ModelError(f"expected a count of at least {least}, got {found}")
        return found


class Text(Tokens):
    def __init__(self, body: bytes, lines_before: int) -> None:
        *lines, rest = body.decode("latin-1").rstrip("\x1a\0").split("\n")
        # A last line without its end may have lost digits.
        self._is_cut, self._line = bool(rest.strip()), lines_before
        numbered = ((k, line.partition("#")[0].strip()) for k, line in enumerate(lines, lines_before + 1))
        self._lines = [(k, line) for k, line in numbered if line][::-1]
        self._words: list[str] = []

    def at_end(self) -> bool:
        return not (self._lines or self._words or self._is_cut)

    def record(self, has_key: bool = True) -> str:
        if self._words:
            raise ModelError(f"unexpected '{self._words[-1][:40]}'")
        if not self._lines:
            raise ModelError(TRUNCATED + (", or its last line lacks a line feed" if self._is_cut else ""))
        self._line, line = self._lines.pop()
        self._words = line[has_key:].split()[::-1]
        return line[:has_key]

    def integer(self, code: str = "i") -> int:
        return whole_number(self.name())

    def real(self, is_side: bool = False) -> float:
        return (number if is_side else coefficient)(self.name())

    def name(self) -> str:
        if not self._words:
            raise ModelError("the line ends too early")
        return self._words.pop()

    def placed(self, error: ModelError) -> ModelError:
        error.line = self._line
        return error


class Binary(Tokens):
    def __init__(self, content: bytes, start: int, is_big_endian: bool) -> None:
        self._content, self._order = content, ">" if is_big_endian else "<"
        self._record = self._next = start

    def at_end(self) -> bool:
        return self._next == len(self._content)

    def record(self, has_key: bool = True) -> str:
        self._record = self._next
        return self._take(int(has_key)).decode("latin-1")

    def integer(self, code: str = "i") -> int:
        return struct.unpack(self._order + code, self._take(struct.calcsize(self._order + code)))[0]

    def real(self, is_side: bool = False) -> float:
        (value,) = struct.unpack(self._order + "d", self._take(8))
        if math.isnan(value):
            raise ModelError("expected a number, got NaN")
        return (number if is_side else coefficient)(repr(value))

    def name(self) -> str:
        return self._take(self.count()).decode("latin-1")

    def placed(self, error: ModelError) -> ModelError:
        error.byte = self._record
        return error

    def _take(self, size: int) -> bytes:
        if self._next + size > len(self._content):
            raise ModelError(TRUNCATED)
        self._next += size
        return self._content[self._next - size : self._next]
