"""Reads MPS and QPS files, in free or fixed format."""

import math
import re
from collections.abc import Callable, Iterator, Sequence

from jaxopt_global.models.builder import Builder, Row, coefficient, side
from jaxopt_global.models.errors import ModelError, unsupported
from jaxopt_global.models.matrix_model import MatrixModel

_SENSES = dict.fromkeys(["MIN", "MINIMIZE", "MINIMISE"], 1) | dict.fromkeys(["MAX", "MAXIMIZE", "MAXIMISE"], -1)
_SENSE_IN_A_COMMENT = re.compile(r"\*\s*SENSE\s*:\s*(M(?:IN|AX)\w*)\s*", re.IGNORECASE)  # as PuLP writes it
_WITH_AN_ARGUMENT = ("NAME", "OBJSENSE", "OBJNAME", "QSECTION", "QCMATRIX", "CSECTION", "INDICATORS")
_UNSUPPORTED = ("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "LAZYCONS", "USERCUTS")
_FIXED_FIELDS = re.compile(r" (.{2}) (.{8})  (.{8})  (.{12})   (.{8})  (.{12})\s*")
_FIXED_WIDTH = 61
_SET_BOUNDS = {"MI": {"lower": -math.inf}, "PL": {"upper": math.inf}, "FR": {"lower": -math.inf, "upper": math.inf}}
_SET_BOUNDS |= {"BV": {"lower": 0, "upper": 1}}
_GIVEN_BOUNDS = {"LO": ["lower"], "LI": ["lower"], "UP": ["upper"], "UI": ["upper"], "FX": ["lower", "upper"]}


def read_mps(lines: Sequence[str]) -> MatrixModel:
    """Only the fixed format allows spaces in names. Of two errors, the later one is from the right format."""
    errors = []
    for split in (str.split, _fixed_fields):
        try:
            return _Reader().read(lines, split)
        except ModelError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line or math.inf)


def _fixed_fields(line: str) -> list[str]:
    found = _FIXED_FIELDS.fullmatch(line.ljust(_FIXED_WIDTH))
    if found is None:
        raise ModelError("this line is not in the columns of the fixed format")
    return [field.strip() for field in found.groups() if field.strip()]


class _Reader:
    def __init__(self) -> None:
        self._builder, self._section = Builder(), ""
        self._objective: str | None = None
        self._sense: int | None = None
        self._is_marked = False  # the columns are integer
        self._kinds: dict[str, str] = {}  # of the rows
        self._rows: dict[str, Row] = {}
        self._numbers: dict[str, dict[str, float]] = {"RHS": {}, "RANGES": {}}
        self._sets: dict[str, str] = {}
        self._entries: dict[str, Callable[[list[str]], None]] = {
            "NAME": self._no_entry,
            "OBJSENSE": self._set_sense,
            "OBJNAME": self._name_objective,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._row_numbers,
            "RANGES": self._row_numbers,
            "BOUNDS": self._bound,
            **dict.fromkeys(["QUADOBJ", "QSECTION", "QMATRIX"], self._quadratic),
            **dict.fromkeys(_UNSUPPORTED, self._refuse),
            "ENDATA": self._no_entry,
        }

    def read(self, lines: Sequence[str], split: Callable[[str], list[str]]) -> MatrixModel:
        for number, line in enumerate(lines, 1):
            try:
                self._line(line, split)
            except ModelError as error:
                error.line = number
                raise
        if self._section != "ENDATA":
            raise ModelError("there is no ENDATA at the end; the file may be cut short")
        return self._finish()

    def _line(self, line: str, split: Callable[[str], list[str]]) -> None:
        words = line.split()
        if sense := _SENSE_IN_A_COMMENT.fullmatch(line):
            self._set_sense([sense[1]])
        elif not words or line.startswith("*") or words[0] == "*":
            return
        elif self._opens_section(line, words):
            self._open(words[0].upper(), words[1:])
        elif len(words) == 1 and self._section not in ("OBJSENSE", "OBJNAME", "ENDATA"):
            raise ModelError(f"'{words[0][:40]}' is no section of an MPS file")
        else:
            fields = words if self._section == "OBJSENSE" else split(line)
            self._entries.get(self._section, self._no_entry)(self._without_comment(fields))

    def _opens_section(self, line: str, words: list[str]) -> bool:
        word = words[0].upper()
        leads = not line[0].isspace() or not self._kinds
        return word in self._entries and (len(words) == 1 or (word in _WITH_AN_ARGUMENT and leads))

    def _open(self, section: str, argument: list[str]) -> None:
        if section == "NAME" and self._kinds:
            raise ModelError("a second model begins here")
        if self._section == "ENDATA" and section != "ENDATA":
            self._no_entry([section])
        if section == "QSECTION" and argument and argument != [self._objective]:
            raise unsupported(f"the quadratic row '{argument[0]}'")
        self._section = section
        if argument and section in ("OBJSENSE", "OBJNAME"):
            self._entries[section](argument)

    def _without_comment(self, fields: list[str]) -> list[str]:
        for k, field in enumerate(fields[2:], 2):
            if field[0] == "$" and field not in self._kinds and field not in self._builder.variables:
                return fields[:k]
        return fields

    def _no_entry(self, fields: list[str]) -> None:
        place = "after ENDATA" if self._section == "ENDATA" else "outside any section; is it an MPS file?"
        raise ModelError(f"'{fields[0][:40]}' stands {place}")

    def _refuse(self, fields: list[str]) -> None:
        raise unsupported(f"the section {self._section}")

    def _set_sense(self, fields: list[str]) -> None:
        sense = _SENSES.get(" ".join(fields).upper())
        if sense is None:
            raise ModelError(f"the sense must be MIN or MAX, got '{' '.join(fields)}'")
        if self._sense not in (None, sense):
            raise ModelError("the file says both to minimise and to maximise")
        self._sense = self._builder.sign = sense

    def _name_objective(self, fields: list[str]) -> None:
        if self._kinds and " ".join(fields) != self._objective:
            raise ModelError("OBJNAME must come before ROWS")
        self._objective = " ".join(fields)

    def _row(self, fields: list[str]) -> None:
        kind, name = fields[0].upper(), fields[-1]
        if len(fields) != 2 or kind not in ("N", "L", "G", "E"):
            raise ModelError(f"expected N, L, G or E and a row's name, got '{' '.join(fields)}'")
        if name in self._kinds:
            raise ModelError(f"the row '{name}' is declared twice")
        self._kinds[name], self._rows[name] = kind, Row(name)
        if kind != "N":
            self._builder.add_row(self._rows[name])
        elif self._objective is None:  # any later N row constrains nothing
            self._objective = name

    def _pairs(self, fields: list[str]) -> Iterator[tuple[str, str]]:
        if not fields or len(fields) % 2:
            raise ModelError(f"expected pairs of a name and a number, got '{' '.join(fields)}'")
        return zip(fields[::2], fields[1::2])

    def _known_row(self, name: str) -> str:
        if name not in self._kinds:
            raise ModelError(f"'{name}' is not in ROWS")
        return name

    def _known_column(self, name: str) -> str:
        if name not in self._builder.variables:
            raise ModelError(f"'{name}' is not in COLUMNS")
        return name

    def _column(self, fields: list[str]) -> None:
        name, *rest = fields
        if rest[:1] and rest[0].upper() == "'MARKER'":
            if rest[-1].upper() not in ("'INTORG'", "'INTEND'"):
                raise unsupported(f"the marker {rest[-1]}")
            self._is_marked = rest[-1].upper() == "'INTORG'"
            return
        if name in self._builder.variables and self._is_marked != (name in self._builder.integers):
            raise ModelError(f"the column '{name}' stands both inside and outside the integer markers")
        self._builder.add_variable(name)
        self._builder.integers |= {name} if self._is_marked else set()
        for row, number in self._pairs(rest):
            terms = self._rows[self._known_row(row)].terms
            if name in terms:
                raise ModelError(f"the column '{name}' has a second entry in the row '{row}'")
            terms[name] = coefficient(number)

    def _in_one_set(self, name: list[str]) -> None:
        """Some programs read only the first set of a section, and others merge them all."""
        if name and self._sets.setdefault(self._section, name[0]) != name[0]:
            raise ModelError(f"{self._section} has a second set, '{name[0]}'; keep only one")

    def _row_numbers(self, fields: list[str]) -> None:
        numbers, named = self._numbers[self._section], len(fields) % 2
        self._in_one_set(fields[:named])
        for row, number in self._pairs(fields[named:]):
            if self._known_row(row) in numbers:
                raise ModelError(f"the row '{row}' has a second entry in {self._section}")
            if self._section == "RANGES" and self._kinds[row] == "N":
                raise ModelError(f"the N row '{row}' cannot have a range")
            numbers[row] = coefficient(number) if row == self._objective else side(number)

    def _bound(self, fields: list[str]) -> None:
        kind, rest = fields[0].upper(), fields[1:]
        if kind in ("SC", "SI"):
            raise unsupported(f"semi-continuous variables (the bound {kind})")
        if kind in _SET_BOUNDS:  # a number after these means nothing
            numbered = len(rest) == 3 or (
                len(rest) == 2 and rest[1] not in self._builder.variables and _is_side(rest[1])
            )
            names, sides = rest[: len(rest) - numbered], _SET_BOUNDS[kind]
        elif kind in _GIVEN_BOUNDS and rest:
            names, sides = rest[:-1], dict.fromkeys(_GIVEN_BOUNDS[kind], side(rest[-1]))
        else:
            raise ModelError(f"'{fields[0]}' is no kind of bound")
        if len(names) not in (1, 2):
            raise ModelError(f"expected a set's name and a column's, got '{' '.join(names)}'")
        self._in_one_set(names[:-1])
        self._builder.bound(self._known_column(names[-1]), **sides)
        self._builder.integers.update(names[-1:] if kind in ("BV", "LI", "UI") else ())

    def _quadratic(self, fields: list[str]) -> None:
        """QMATRIX lists both triangles, and the others one."""
        first, hessian = self._known_column(fields[0]), self._builder.hessian
        for second, number in self._pairs(fields[1:]):
            if (first, self._known_column(second)) in hessian:
                raise ModelError(f"{self._section} has a second entry for '{first}' and '{second}'")
            hessian[first, second] = coefficient(number)
            if self._section != "QMATRIX":
                hessian[second, first] = hessian[first, second]

    def _finish(self) -> MatrixModel:
        builder, (sides, ranges) = self._builder, self._numbers.values()
        for (first, second), value in builder.hessian.items():
            if builder.hessian.get((second, first), 0) != value:
                raise ModelError(f"QMATRIX is not symmetric in '{first}' and '{second}'")
        if self._objective is not None:
            if self._kinds.get(self._objective) != "N":
                raise ModelError(f"the objective '{self._objective}' is not an N row")
            builder.cost, builder.constant = self._rows[self._objective].terms, 0 - sides.get(self._objective, 0)
        for name, kind in self._kinds.items():
            if kind != "N":
                self._rows[name].low, self._rows[name].high = _ends(kind, sides.get(name, 0), ranges.get(name))
        if bare := sorted(name for name in builder.integers if not builder.has_bound(name)):
            builder.binaries.update(bare)
            builder.warnings.append(f"'{bare[0]}' is an integer without bounds; all such are taken as 0 or 1")
        return builder.model()


def _is_side(text: str) -> bool:
    try:
        side(text)
    except ModelError:
        return False
    return True


def _ends(kind: str, value: float, span: float | None) -> tuple[float, float]:
    if kind == "E":
        return value + min(span or 0, 0), value + max(span or 0, 0)
    if span is None:
        return (-math.inf, value) if kind == "L" else (value, math.inf)
    return (value - abs(span), value) if kind == "L" else (value, value + abs(span))
