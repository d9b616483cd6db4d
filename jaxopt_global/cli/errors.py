"""Mistakes in what the user gave, which the command reports in one line."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    pass


def suggestion(name: str, known: Iterable[str]) -> str:
    known = list(known)
    nearest = difflib.get_close_matches(name.lower(), known, 1, 0.4)
    return f"did you mean '{nearest[0]}'?" if nearest else f"expected one of {', '.join(known)}"
