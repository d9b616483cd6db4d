"""Lets a parameter switch a term off, so that the term's domain no longer counts.

Pyomo's writer drops `p * sqrt(x)` if `p` is zero, but here `p` may be known only during the solve. So while it is
zero, the operand is moved into the domain. Inside the domain the term stays as it is, and so does its slope in `p`.
"""

import collections
import functools
from collections.abc import Sequence

from jaxopt_global.models.domains import LOGARITHMS, Domains, Exit
from jaxopt_global.models.formulas import Formulas

Condition = int | None  # a formula that reads no variable, or `None` for one that never holds
Scope = tuple[int, int] | None  # a branch of a choice that the variables make, whose domain counts only if it is taken

_KEEPING_ZERO = "neg truediv abs sqrt sin tan sinh tanh arcsin arctan arcsinh arctanh floor ceil".split()


def with_switches(formulas: Formulas, roots: Sequence[int], lower: Sequence[int]) -> list[int]:
    """The same formulas, guarded wherever the variables' `lower` bounds do not keep a term in its domain."""
    return list(map(_Switches(formulas, Domains(formulas, roots, lower).exits).guarded, roots))


class _Switches:
    def __init__(self, formulas: Formulas, exits: dict[int, list[Exit]]) -> None:
        self._formulas, self._exits = formulas, exits
        self._zeros: dict[int, Condition] = {}

    def guarded(self, root: int) -> int:
        f, off = self._formulas, self._when_off(root)
        new: dict[tuple[int, Scope], int] = {}
        for k, scope, is_off in [(j, *item) for j in sorted(off) for item in off[j].items()]:
            op, operands, _ = f[k]
            given = [new.get(key, key[0]) for key in zip(operands, self._scopes(k, scope))]
            for position, guard, place, only_if in self._exits[k]:
                if (condition := self._either(is_off, self._when_unread(k, position))) is not None:
                    condition = condition if only_if is None else f.apply("and", condition, only_if)
                    given[position] = f.apply(guard, condition, given[position], f.number(place))
            if op == "mul":
                given = [self._beside(given[0], given[1]), self._beside(given[1], given[0])]
            new[k, scope] = k if tuple(given) == operands else f.apply(op, *given)
        return new.get((root, None), root)

    def _beside(self, factor: int, other: int) -> int:
        """A factor takes the guard of a logarithm beside it, or enclosures would not recognise `x * log(x)`."""
        f = self._formulas
        if f[other].op not in LOGARITHMS or f[guard := f[other].operands[0]].op != "at_least_if":
            return factor
        x = f[guard].operands[1]
        if self._when_zero(x) is not None:
            return factor
        if f[factor].op == "mul":
            return f.apply("mul", *(guard if k == x else k for k in f[factor].operands))
        return guard if factor == x else factor

    def _when_off(self, root: int) -> dict[int, dict[Scope, Condition]]:
        """For each step that has an exit in it or under it: when none of its readers needs it."""
        off: dict[int, dict[Scope, Condition]] = collections.defaultdict(dict)
        off |= {root: {None: None}} if root in self._exits else {}
        for k in filter(self._exits.__contains__, reversed(self._formulas.under([root]))):
            for scope, is_off in off[k].items():
                for position, (j, inner) in enumerate(zip(self._formulas[k].operands, self._scopes(k, scope))):
                    if j in self._exits:
                        here = self._either(is_off, self._when_unread(k, position))
                        off[j][inner] = self._both(off[j].get(inner, here), here)
        return off

    def _scopes(self, k: int, scope: Scope) -> list[Scope]:
        op, operands, _ = self._formulas[k]
        return (
            [scope, (k, 1), (k, 2)] if op == "where" and self._formulas.varies(operands[0]) else [scope] * len(operands)
        )

    def _when_unread(self, k: int, position: int) -> Condition:
        f, (op, operands, _) = self._formulas, self._formulas[k]
        match op, position:
            case (("mul" | "pow"), 0):
                return self._when_zero(operands[1])
            case "mul", 1:  # if both are zero, this one is left as it is
                first, second = map(self._when_zero, operands)
                return first if second is None else self._both(first, f.apply("not", second))
            case "truediv", 1 if f.varies(operands[1]):
                return self._when_zero(operands[0])
            case "where", (1 | 2) if not f.varies(operands[0]):
                is_false = f.apply("not", operands[0])
                return is_false if position == 1 else f.apply("not", is_false)
        return None

    def _when_zero(self, formula: int) -> Condition:
        """Whatever the variables are."""
        for k in self._formulas.under([formula], self._zeros):
            self._zeros[k] = self._zero_of_step(k)
        return self._zeros[formula]

    def _zero_of_step(self, k: int) -> Condition:
        f, (op, operands, _) = self._formulas, self._formulas[k]
        zeros = [self._zeros[j] for j in operands if f.value(j) != 0]
        if op == "mul":
            return self._either(*zeros)
        if not f.varies(k):
            return None if op == "number" or f.is_condition(k) else f.apply("eq", k, f.number(0))
        if op in ("sum", "sub"):
            return functools.reduce(self._both, zeros)
        return zeros[0] if op in _KEEPING_ZERO or (op == "pow" and (f.value(operands[1]) or 0) > 0) else None

    def _either(self, a: Condition, b: Condition) -> Condition:
        return b if a is None else a if b is None or a == b else self._formulas.apply("or", a, b)

    def _both(self, a: Condition, b: Condition) -> Condition:
        return None if a is None or b is None else a if a == b else self._formulas.apply("and", a, b)
