"""One line on standard error that is rewritten in place."""

import sys
from typing import Self


def is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


class StatusLine:
    """Leaving its context ends the line, so that whatever is printed next starts on a new one."""

    def __init__(self) -> None:
        self._length = 0

    def show(self, text: str) -> None:
        print(f"\r{text:<{self._length}}", end="", file=sys.stderr, flush=True)
        self._length = len(text)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._length:
            print(file=sys.stderr, flush=True)
