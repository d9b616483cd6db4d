"""The words, numbers and signs of an LP file."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxopt_global.models.errors import ModelError

_LETTER = r"""[\w!"\#$%&(),;?@`'{}|~./]"""
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    | (?P<comparison><=|=<|>=|=>|==|[<>=])
    | (?P<symbol>->|[-+*^:\[\]/])
    | (?P<name>(?i:semi-continuous) | (?![.,;]){_LETTER}(?:{_LETTER}|\[{_LETTER}+\])*)
    | (?P<stray>\S)""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str
    line: int


class Tokens:
    """Past the last one come tokens of the kind "end"."""

    def __init__(self, lines: Sequence[str]) -> None:
        self._rest, self._ahead = _scan(lines), collections.deque[Token]()
        self.last = Token("start", "", 0)

    def peek(self, skipped: int = 0) -> Token:
        while len(self._ahead) <= skipped:
            self._ahead.append(next(self._rest))
        return self._ahead[skipped]

    def take(self) -> Token:
        self.peek()
        self.last = self._ahead.popleft()
        return self.last

    def skip(self, text: str) -> bool:
        """Takes the next token if it is that one."""
        return self.peek().text.lower() == text and bool(self.take())

    def expect(self, kind: str, what: str) -> str:
        if self.peek().kind != kind:
            raise self.unexpected(what)
        return self.take().text

    def unexpected(self, what: str) -> ModelError:
        token = self.take()
        return ModelError(f"expected {what}, got " + (f"'{token.text[:40]}'" if token.text else "the end of the file"))

    @property
    def on_new_line(self) -> bool:
        return self.peek().line > self.last.line


def _scan(lines: Sequence[str]) -> Iterator[Token]:
    for number, line in enumerate(lines, 1):
        code, _, comment = line.partition("\\")
        if re.match(r"\*[^\\]*\*\\\s*[^\s\\]", comment):
            error = ModelError("programs differ on whether text after a closed comment counts; move it to a new line")
            error.line = number
            raise error
        yield from (Token(found.lastgroup or "", found[0], number) for found in _TOKEN.finditer(code))
    while True:
        yield Token("end", "", len(lines))
