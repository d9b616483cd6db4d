"""Scalar formulas as a flat list of steps, so that no depth of nesting needs recursion."""

from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

from jaxopt_global.models.errors import ModelError
from jaxopt_global.models.operations import COMPARISONS, LOGIC, OPERATIONS, on_data

Known = Mapping[int, Any] | None  # the values of formulas that need not be computed

MOST_STEPS = 200_000
_JUMPS = ("floor", "ceil", "fmod", *COMPARISONS)


class Step(NamedTuple):
    op: str  # one of `OPERATIONS`, "number", "variable" or "parameter"
    operands: tuple[int, ...] = ()  # earlier steps
    value: Any = None  # the number, or the position of the variable or parameter


class Formulas:
    """A formula is the position of its last step."""

    def __init__(self) -> None:
        self._steps: list[Step] = []
        self._positions: dict[Step, int] = {}
        self._varying: set[int] = set()
        self._for_jumps: dict[int, int] = {}  # a costlier twin of each formula that holds the `log10` of a variable

    def __getitem__(self, formula: int) -> Step:
        return self._steps[formula]

    def varies(self, formula: int) -> bool:
        """Whether it reads a variable."""
        return formula in self._varying

    def value(self, formula: int) -> float | None:
        """That of a plain number."""
        return self[formula].value if self[formula].op == "number" else None

    @property
    def numbers(self) -> list[float]:
        return [step.value for step in self._steps if step.op == "number"]

    def number(self, value: float) -> int:
        return self._position(Step("number", (), float(value)))

    def variable(self, position: int) -> int:
        return self._position(Step("variable", (), position))

    def parameter(self, position: int) -> int:
        return self._position(Step("parameter", (), position))

    def is_condition(self, formula: int) -> bool:
        return self[formula].op in COMPARISONS or self[formula].op in LOGIC

    def require_numbers(self, *formulas: int) -> None:
        if any(map(self.is_condition, formulas)):
            raise ModelError("a condition stands where a number must")

    def apply(self, op: str, *operands: int) -> int:
        """An operation whose result the numbers among its operands decide is done at once."""
        self.require_numbers(*(() if op in LOGIC else operands[op == "where" or op.endswith("_if") :]))
        if (decided := self._decided(op, operands)) is not None:
            return decided
        twins = tuple(self._for_jumps.get(k, k) for k in operands)
        formula = self._position(Step(op, twins if op in _JUMPS else operands))
        if op == "log10" and self.varies(formula):
            self._for_jumps[formula] = self._position(Step("log10_by_decades", twins))
        elif twins != self[formula].operands:
            self._for_jumps[formula] = self._position(Step(op, twins))
        return formula

    def _decided(self, op: str, operands: tuple[int, ...]) -> int | None:
        """As in Pyomo's writer, an operand that a zero switches off is dropped, and its domain with it."""
        values = list(map(self.value, operands))
        match op, values:
            case (("mul" | "and"), _) if 0 in values:
                return self.number(0)
            case "truediv", [0, None]:
                return self.number(0)
            case "pow", [_, 0]:
                return self.number(1)
            case "where", [float(condition), _, _]:
                return operands[1 if condition else 2]
        return None if None in values else self.number(on_data(op, *values))

    def affine(self, first: int, terms: Sequence[tuple[float, int]]) -> int:
        """`first`, plus each weight times its formula."""
        parts = [first, *(k if w == 1 else self.apply("mul", self.number(w), k) for w, k in terms)]
        parts = [k for k in parts if k != self.number(0)] or parts[:1]
        return self.apply("sum", *parts) if len(parts) > 1 else parts[0]

    def are_linear(self, formulas: Sequence[int]) -> bool:
        def is_linear(step: Step) -> bool:
            moves = list(map(self.varies, step.operands))
            is_scaled = (step.op == "mul" and not all(moves)) or (step.op == "truediv" and not moves[1])
            return not any(moves) or is_scaled or step.op in ("sum", "sub", "neg")

        return all(is_linear(self[k]) for k in self.under(formulas))

    def data(self, formulas: Sequence[int]) -> list[int]:
        """Their largest parts that read parameters and no variable."""
        parts = {*formulas, *(j for k in self.under(formulas) if self.varies(k) for j in self[k].operands)}
        return sorted(k for k in parts if not self.varies(k) and self.value(k) is None)

    def evaluate(
        self, formulas: Sequence[int], x: Any, library: Any, parameters: Sequence[Any] = (), known: Known = None
    ) -> list[Any]:
        values = dict(known or {})
        for k in self.under(formulas, values):
            op, operands, value = self[k]
            if operands:
                given = [values[j] for j in operands]
                values[k] = OPERATIONS[op](library, *given) if self.varies(k) else on_data(op, *given)
            else:
                values[k] = value if op == "number" else (x if op == "variable" else parameters)[value]
        return [values[k] for k in formulas]

    def under(self, formulas: Sequence[int], known: Container[int] = ()) -> list[int]:
        """Their steps, operands first, short of those that are known."""
        found, pending = set(), list(formulas)
        while pending:
            if (k := pending.pop()) not in found and k not in known:
                found.add(k)
                pending += self[k].operands
        return sorted(found)

    def _position(self, step: Step) -> int:
        if step not in self._positions:
            if len(self._steps) == MOST_STEPS:
                raise ModelError(f"too many operations; the limit is {MOST_STEPS:,}")
            if step.op == "variable" or any(map(self.varies, step.operands)):
                self._varying.add(len(self._steps))
            self._positions[step] = len(self._steps)
            self._steps.append(step)
        return self._positions[step]
