"""Expressions, which a file writes with each operator before its operands."""

import math
from collections.abc import Callable

from jaxopt_global.models.errors import ModelError, unsupported
from jaxopt_global.models.formulas import Formulas
from jaxopt_global.models.nl.tokens import Tokens

_UNARY = {13: "floor", 14: "ceil", 15: "abs", 16: "neg", 34: "not", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh"}
_UNARY |= {41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "arctanh", 49: "arctan"}
_UNARY |= {50: "arcsinh", 51: "arcsin", 52: "arccosh", 53: "arccos"}
_BINARY = {0: "sum", 1: "sub", 2: "mul", 3: "truediv", 4: "fmod", 5: "pow", 6: "excess", 20: "or", 21: "and"}
_BINARY |= {22: "lt", 23: "le", 24: "eq", 28: "ge", 29: "gt", 30: "ne", 48: "arctan2"}
_OF_A_LIST = {11: "minimum", 12: "maximum", 54: "sum", 70: "and", 71: "or"}
_IF, _PIECEWISE_LINEAR = 35, 64
_REFUSED = {55: "div", 56: "precision", 57: "round", 58: "trunc", 59: "count", 60: "numberof", 61: "numberof"}
_REFUSED |= {62: "atleast", 63: "atmost", 65: "symbolic if", 66: "exactly", 72: "==>", 73: "<==>", 74: "alldiff"}


class ExpressionReader:
    """`variable` reads the number of a variable, which may be a defined one, and gives its formula."""

    def __init__(self, tokens: Tokens, formulas: Formulas, variable: Callable[[], int]) -> None:
        self._tokens, self._formulas, self._variable = tokens, formulas, variable

    def read(self) -> int:
        waiting: list[tuple[str, int, list[int]]] = []  # operators, with how many operands they need and those so far
        while True:
            key = self._tokens.record()
            if key == "o" and (code := self._tokens.integer()) != _PIECEWISE_LINEAR:
                waiting.append((*self._operator(code), []))
                continue
            formula = self._piecewise_linear() if key == "o" else self._leaf(key)
            while waiting and len(waiting[-1][2]) + 1 == waiting[-1][1]:
                op, _, operands = waiting.pop()
                formula = self._formulas.apply(op, *operands, formula)
            if not waiting:
                self._formulas.require_numbers(formula)
                return formula
            waiting[-1][2].append(formula)

    def _operator(self, code: int) -> tuple[str, int]:
        for arity, names in enumerate((_UNARY, _BINARY, {_IF: "where"}), 1):
            if code in names:
                return names[code], arity
        if code in _OF_A_LIST:
            self._tokens.record(has_key=False)
            return _OF_A_LIST[code], self._tokens.count(1)
        if code in _REFUSED:
            raise unsupported(f"the operator '{_REFUSED[code]}'")
        raise ModelError(f"unknown operator {code}")

    def _leaf(self, key: str) -> int:
        if key in "fh":
            raise unsupported("external functions" if key == "f" else "strings")
        return self._variable() if key == "v" else self._formulas.number(self._number(key))

    def _number(self, key: str) -> float:
        if key not in "nsl":
            raise ModelError(f"expected a part of an expression, got {key!r}")
        return self._tokens.real() if key == "n" else self._tokens.integer("h" if key == "s" else "i")

    def _piecewise_linear(self) -> int:
        """Slopes and the breakpoints between them, then a variable. The term is zero at zero."""
        f, tokens = self._formulas, self._tokens
        tokens.record(has_key=False)
        numbers = [self._number(tokens.record()) for _ in range(2 * tokens.count(1) - 1)]
        slopes, breaks, x = numbers[::2], numbers[1::2], self._leaf(tokens.record())
        if breaks != sorted(breaks):
            raise ModelError("the breakpoints of a piecewise-linear term must rise")
        # Each kink is taken on its far side from zero, so that no constant is needed.
        kinks = [
            (after - before, f.apply("excess", *(x, f.number(at))[:: 1 if at >= 0 else -1]))
            for before, at, after in zip(slopes, breaks, slopes[1:])
        ]
        at_zero = next(slope for slope, end in zip(slopes, [*breaks, math.inf]) if end >= 0)
        return f.affine(f.number(0), [(at_zero, x), *kinks])
