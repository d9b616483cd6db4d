"""The segments after the header, in any order."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from jaxopt_global.models.errors import ModelError, unsupported
from jaxopt_global.models.formula_model import FormulaModel, Range, rows_of
from jaxopt_global.models.formulas import Formulas
from jaxopt_global.models.nl.expressions import ExpressionReader
from jaxopt_global.models.nl.header import Header, read_header
from jaxopt_global.models.nl.tokens import TRUNCATED, Tokens

SOS_SUFFIXES = ("sos", "sosno")
_REAL_SUFFIX = 4  # a bit of its kind


def read_nl(content: bytes, columns: list[str] | None = None, rows: list[str] | None = None) -> FormulaModel:
    """`columns` name the variables, and `rows` the constraints and then the objectives."""
    header, tokens = read_header(content)
    columns = _names(columns, ".col", header.variables, "x")
    rows = _names(rows, ".row", header.constraints + header.objectives, "c")
    try:
        return _Segments(header, tokens).model(columns, rows[: header.constraints])
    except ModelError as error:
        raise tokens.placed(error) from None


def _names(given: list[str] | None, suffix: str, count: int, stem: str) -> list[str]:
    if given and count and not len(set(given)) == len(given) == count:
        raise ModelError(f"its {suffix} file must have {count} different names, one on each line")
    return given or [f"{stem}[{k}]" for k in range(count)]


class _Segments:
    def __init__(self, header: Header, tokens: Tokens) -> None:
        self._header, self._tokens, self._formulas = header, tokens, Formulas()
        self._expression = ExpressionReader(tokens, self._formulas, self._variable).read
        self._read: dict[str, Any] = {}  # what each segment gave, by a title such as C3

    def model(self, columns: list[str], rows: list[str]) -> FormulaModel:
        while not self._tokens.at_end():
            title, content = self._segment(self._tokens.record())
            if title in self._read:
                raise ModelError(f"a second segment {title}")
            self._read |= {title: content} if title else {}
        self._check_complete()
        header, read = self._header, self._read
        sign, objective = read.get("O0", (1, self._formulas.number(0)))
        return FormulaModel(
            names=columns,
            integrality=header.integrality,
            rows=rows_of(self._formulas, rows, read.get("r", [])),
            sign=sign,
            warnings=[f"only the first of its {header.objectives} objectives counts"] * (header.objectives > 1),
            formulas=self._formulas,
            objective=self._with_terms(objective, "G0"),
            bodies=[self._with_terms(read[f"C{k}"], f"J{k}") for k in range(header.constraints)],
            sides=read.get("r", []),
            bounds=read["b"],
            start=dict(read.get("x", ())),
        )

    def _check_complete(self) -> None:
        header = self._header
        due = ["b", "r"] if header.constraints else ["b"]
        due += [f"C{k}" for k in range(header.constraints)] + [f"O{k}" for k in range(header.objectives)]
        for title in due:
            if title not in self._read:
                raise ModelError(f"{TRUNCATED}: it has no segment {title}")
        for key, declared in header.entries.items():
            found = sum(len(terms) for title, terms in self._read.items() if title[0] == key)
            if found != declared:
                fault = TRUNCATED if found < declared else "the header is wrong"
                raise ModelError(f"{fault}: its {key} segments have {found} entries, and not {declared}")

    def _with_terms(self, formula: int, title: str) -> int:
        terms = [(weight, self._formulas.variable(k)) for k, weight in self._read.get(title, ())]
        return self._formulas.affine(formula, terms)

    def _segment(self, key: str) -> tuple[str, Any]:
        """Its title and content. One that says nothing about the problem has no title."""
        header, tokens = self._header, self._tokens
        match key:
            case "C":
                return f"C{tokens.index(header.constraints, 'constraint')}", self._expression()
            case "O":
                title = f"O{tokens.index(header.objectives, 'objective')}"
                return title, (-1 if tokens.index(2, "sense") else 1, self._expression())
            case "J" | "G":
                owners = (header.constraints, "constraint") if key == "J" else (header.objectives, "objective")
                return f"{key}{tokens.index(*owners)}", self._by_variable()
            case "V":
                return self._defined_variable()
            case "b" | "r":
                count = header.variables if key == "b" else header.constraints
                return key, [Range(*map(self._formulas.number, self._range())) for _ in range(count)]
            case "x":
                return key, self._by_variable()
            case "d":
                return "", [(tokens.integer(), tokens.real()) for _ in self._records(tokens.count())]
            case "k":
                return "", [tokens.integer() for _ in self._records(tokens.count())]
            case "S":
                self._check_suffix()
                return "", None
            case "F" | "L":
                raise unsupported("external functions" if key == "F" else "logical constraints")
        raise ModelError(f"expected the start of a segment, got {key!r}")

    def _records(self, count: int) -> Iterator[str]:
        return (self._tokens.record(has_key=False) for _ in range(count))

    def _by_variable(self) -> list[tuple[int, float]]:
        tokens, size = self._tokens, self._header.variables
        entries = [(tokens.index(size, "variable"), tokens.real()) for _ in self._records(tokens.count())]
        if len(dict(entries)) < len(entries):
            raise ModelError("a variable has two entries in one segment")
        return entries

    def _variable(self) -> int:
        k = self._tokens.index(self._header.variables + self._header.defined, "variable")
        if k >= self._header.variables and f"V{k}" not in self._read:
            raise ModelError(f"variable {k} is used before it is defined")
        return self._formulas.variable(k) if k < self._header.variables else self._read[f"V{k}"]

    def _defined_variable(self) -> tuple[str, int]:
        tokens, header = self._tokens, self._header
        k, count, _ = tokens.index(header.variables + header.defined, "variable"), tokens.count(), tokens.integer()
        if k < header.variables:
            raise ModelError(f"variable {k} is not a defined one")
        terms = [(self._variable(), tokens.real())[::-1] for _ in self._records(count)]
        return f"V{k}", self._formulas.affine(self._expression(), terms)

    def _range(self) -> tuple[float, float]:
        def side() -> float:
            return self._tokens.real(is_side=True)

        match self._tokens.record():
            case "0":
                return side(), side()
            case "1":
                return -math.inf, side()
            case "2":
                return side(), math.inf
            case "3":
                return -math.inf, math.inf
            case "4":
                return (value := self._tokens.real()), value
            case "5":
                raise unsupported("complementarity constraints")
            case key:
                raise ModelError(f"expected a kind of bound from 0 to 5, got {key!r}")

    def _check_suffix(self) -> None:
        tokens = self._tokens
        kind, count, name = tokens.count(), tokens.count(), tokens.name()
        value: Callable[[], float] = (lambda: tokens.real(is_side=True)) if kind & _REAL_SUFFIX else tokens.integer
        entries = [(tokens.integer(), value()) for _ in self._records(count)]
        if name in SOS_SUFFIXES and any(number for _, number in entries):
            raise unsupported("special ordered sets")
