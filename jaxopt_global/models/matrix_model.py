"""An LP or a QP as arrays."""

import dataclasses
from typing import Any

import numpy as np

from jaxopt_global.models.model import Model, Statement


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MatrixModel(Model):
    """Its objective is `sign` times the one in `arguments`, plus `constant`."""

    arguments: dict[str, np.ndarray]  # of `solve_lp` or `solve_qp`
    constant: float
    by_minimize: bool = False  # which takes integers together with any P

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([[self.constant], *(array.ravel() for array in self.arguments.values())])

    def statement(self, parameters: list[Any]) -> Statement:
        given, constant = self.arguments, float(self.sign * self.constant)
        if not self.by_minimize:
            return Statement(given, constant)
        functions = {
            "fun": lambda x: x @ given["P"] @ x / 2 + given["q"] @ x + constant,
            "ineq": lambda x: given["G"] @ x - given["h"],
            "eq": lambda x: given["A"] @ x - given["b"],
        }
        return Statement(functions | {"lower": given["lb"], "upper": given["ub"]})
