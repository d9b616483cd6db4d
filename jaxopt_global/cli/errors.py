"""Mistakes in what the user gave, which the command reports in one line."""

import contextlib
import difflib
import sys
import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]


class InputError(Exception):
    pass


def warn(message: str) -> None:
    print(f"jaxopt-global: warning: {message}", file=sys.stderr)


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    nearest = difflib.get_close_matches(name.lower(), known, 1, 0.4)
    return f"did you mean '{nearest[0]}'?" if nearest else f"expected one of {', '.join(known)}"


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Outside this, an `OSError` is a failure to write."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None


@contextlib.contextmanager
def users_code() -> Iterator[None]:
    """Whatever goes wrong in the problem's file is reported at the user's own line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{_place(error)}{type(error).__name__}: {getattr(error, 'msg', None) or error}") from None


def _place(error: BaseException) -> str:
    """The innermost line outside the libraries. If the problem is itself installed, its outermost one."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: "
    standard, *installed = (Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib", "platlib"))
    foreign, own = [], []
    for frame in traceback.extract_tb(error.__traceback__):
        path = Path(frame.filename)
        if any(map(path.is_relative_to, installed)) or {"site-packages", "dist-packages"} & set(path.parts):
            foreign += [] if path.is_relative_to(_PACKAGE) else [frame]
        elif path.is_file() and not any(map(path.is_relative_to, (standard, _PACKAGE))):
            own.append(frame)
    return next((f"{frame.filename}, line {frame.lineno}: " for frame in [*own[-1:], *foreign[:1]]), "")
