"""The first ten lines, which are text in either encoding."""

from typing import NamedTuple

import numpy as np

from jaxopt_global.models.errors import ModelError, check_size, unsupported
from jaxopt_global.models.nl.tokens import TRUNCATED, Binary, Text, Tokens, whole_number

_LINES = 10
_FEWEST_NUMBERS = (3, 2, 2, 2, 2, 2, 2, 2, 5)  # on each line after the first; older writers leave out the others
_BIG_ENDIAN = 2


class Header(NamedTuple):
    variables: int
    constraints: int
    objectives: int
    defined: int  # variables that stand for formulas
    integrality: np.ndarray
    entries: dict[str, int]  # in all the J segments, and in all the G segments


def read_header(content: bytes) -> tuple[Header, Tokens]:
    """Also the rest of the file."""
    *lines, body = content.split(b"\n", _LINES)
    if content[:1] not in (b"g", b"b"):
        raise ModelError("an .nl file starts with g or b", 1)
    if len(lines) < _LINES:
        raise ModelError(TRUNCATED, len(lines) + 1)
    sizes, nonlinear, _, in_formulas, machine, discrete, entries, _, defined = (
        _numbers(line, fewest, k) for k, (line, fewest) in enumerate(zip(lines[1:], _FEWEST_NUMBERS), 2)
    )
    for count, feature, line in (
        (sizes[5], "logical constraints", 2),
        (nonlinear[2] + nonlinear[3], "complementarity constraints", 3),
        (machine[1], "external functions", 6),
    ):
        if count:
            raise unsupported(feature, line)
    variables, constraints, objectives = sizes[:3]
    if not variables:
        raise ModelError("there are no variables", 2)
    check_size(variables, max(constraints, objectives - 1), 2)
    integrality = _integrality(variables, in_formulas, discrete)
    header = Header(variables, constraints, objectives, sum(defined), integrality, dict(zip("JG", entries)))
    if content[:1] == b"g":
        return header, Text(body, _LINES)
    return header, Binary(content, len(content) - len(body), machine[2] == _BIG_ENDIAN)


def _numbers(line: bytes, fewest: int, place: int) -> list[int]:
    """With zeros for those that are left out."""
    try:
        numbers = list(map(whole_number, line.decode("latin-1").partition("#")[0].split()))
    except ModelError as error:
        raise ModelError(str(error), place) from None
    if len(numbers) < fewest or min(numbers) < 0:
        raise ModelError(f"expected at least {fewest} counts", place)
    return numbers + [0] * 6


def _integrality(variables: int, in_formulas: list[int], discrete: list[int]) -> np.ndarray:
    """Variables come in four groups, each with its integers last.

    They are nonlinear in constraints and objectives, in constraints alone, in objectives alone, and in neither.
    """
    in_constraints, in_objectives, in_both = in_formulas[:3]
    ends = 0, in_both, in_constraints, max(in_constraints, in_objectives), variables
    counts, integrality = (*discrete[2:5], discrete[0] + discrete[1]), np.zeros(variables, bool)
    for start, end, count in zip(ends, ends[1:], counts):
        if start + count > end:
            raise ModelError("the counts of nonlinear and integer variables do not fit that of all variables", 7)
        integrality[end - count : end] = True
    return integrality
