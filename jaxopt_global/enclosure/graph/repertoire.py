"""The kinds of instruction that a shared program has a branch for. Each costs compile time, and none run time."""

from collections.abc import Collection
from typing import Any

Kind = tuple[str, int, int]  # an operation, with its numbers of operands and of constants


def _kinds(ops: str, operands: int, constants: int = 0) -> set[Kind]:
    return {(op, operands, constants) for op in ops.split()}


_USUAL = frozenset(
    {("add", 2, 3), *(("sum", terms, terms + 1) for terms in (1, 2, 3, 4))}
    | _kinds("held square recip sqrt exp log xlogx tanh logistic abs not maybe unbounded at_most", 1)
    | _kinds("power real_power wave", 1, 1)
    | _kinds("mul min max less above touch meet", 2)
    | _kinds("select", 3)
)
_BACKWARD = frozenset(_kinds("quotient with_size", 2) | _kinds("odd_root", 1, 1) | _kinds("atanh", 1))
_ELEMENTARY = frozenset(
    _kinds("tan asin acos atan sinh cosh asinh acosh atanh expm1 log1p erf floor is_whole nan_if anything_if", 1)
    | _kinds("logaddexp nearest_to rounded", 2)
    | _kinds("single_precision", 1, 1)
)


def repertoire(usual: bool, propagates: bool) -> frozenset[Kind]:
    """The usual kinds, or all the elementary ones. Any other is added for the function that needs it."""
    return _USUAL.union(_BACKWARD if propagates else (), () if usual else _ELEMENTARY)


def is_usual(kinds: Collection[Any], propagates: bool) -> bool:
    return _ELEMENTARY.isdisjoint(set(kinds) - repertoire(True, propagates))
