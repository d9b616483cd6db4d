"""What every reader gives: a problem whose variables, constraints and parameters have names."""

import abc
import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.core.layout import real_array
from jaxopt_global.core.solution import Solution
from jaxopt_global.entry_points.minimize import minimize
from jaxopt_global.entry_points.solve_qp import solve_lp, solve_qp


class Rows(NamedTuple):
    """Which constraints become which rows. The inequalities are all the upper sides, then all the lower ones."""

    names: list[str]
    above: np.ndarray
    below: np.ndarray
    equal: np.ndarray

    @classmethod
    def between(cls, names: list[str], low: Any, high: Any, no_low: Any = -np.inf, no_high: Any = np.inf) -> "Rows":
        low, high = np.array(low), np.array(high)
        sides = (low != high) & (high != no_high), (low != high) & (low != no_low), low == high
        return cls(names, *map(np.flatnonzero, sides))

    def linear(self, matrix: Any, low: Any, high: Any) -> dict[str, Any]:
        """As arguments of `solve_lp`."""
        join = (np if all(isinstance(part, np.ndarray) for part in (matrix, low, high)) else jnp).concatenate
        G, h = join([matrix[self.above], -matrix[self.below]]), join([high[self.above], -low[self.below]])
        return {"G": G, "h": h, "A": matrix[self.equal], "b": low[self.equal]}


class Statement(NamedTuple):
    """The model's objective is its sign times the sum of `constant` and the objective in `arguments`."""

    arguments: dict[str, Any]  # of `solve_lp`, `solve_qp` or `minimize`
    constant: Any = 0.0
    unused: dict[str, Any] | None = None  # variables that take no part, with their values


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(abc.ABC):
    """A problem from `read_model` or `from_pyomo`.

    Attributes:
        names: of the variables that are solved for.
        parameters: each one's default by its name, or `None` if it has none.
        warnings: about what was read, where that may not be what was meant.
    """

    names: list[str]
    integrality: np.ndarray
    rows: Rows
    sign: int  # -1 to maximise
    warnings: list[str]
    parameters: dict[str, float | None] = dataclasses.field(default_factory=dict)
    indexed: dict[str, dict[Any, str]] = dataclasses.field(default_factory=dict)  # the names in each group of them

    @abc.abstractmethod
    def statement(self, parameters: list[Any]) -> Statement:
        """For those values, in the order of `self.parameters`."""

    @property
    @abc.abstractmethod
    def numbers(self) -> np.ndarray:
        """All those that the problem is made of."""

    def solve(self, parameters: Mapping[str, Any] | None = None, **limits: Any) -> Solution:
        """Solves the model in its own sense, as `minimize` or `maximize` would.

        Args:
            parameters: values by name, which may be traced. The others keep their defaults. An indexed parameter takes
                a dict by index or a vector, or is given entry by entry, as `"price[gas]"`.
            limits: `atol`, `rtol`, `feas_tol`, `max_steps`, `time_limit`, `progress` and `solver`.

        Returns:
            A `Solution` whose `x` is a dict by name.
        """
        arguments, constant, unused = self.statement(self._values(parameters))
        if "fun" in arguments:
            found = minimize(**arguments | limits, integrality=self.integrality)
        else:
            arguments = _with_constant(arguments | {"integrality": self.integrality}, constant)
            found = (solve_qp if "P" in arguments else solve_lp)(**arguments | limits)

        def by_name(vector: Array) -> dict[str, Array]:
            return dict(zip(self.names, jnp.unstack(vector)))

        y, others = found.multipliers, {name: jnp.asarray(v, found.x.dtype) for name, v in (unused or {}).items()}
        ray: dict[str, Any] = {"ray": by_name(found.stats["ray"])} if "ray" in found.stats else {}
        return dataclasses.replace(
            found,
            x=by_name(found.x) | others,
            value=0 + self.sign * found.value,
            bound=0 + self.sign * found.bound,
            multipliers=dataclasses.replace(y, lower=by_name(y.lower), upper=by_name(y.upper)),
            stats=found.stats | ray,
        )

    def duals(self, solution: Solution) -> dict[str, Array]:
        """Returns by constraint the derivative of a solution's value in its active side, with the integers fixed."""
        rows, y = self.rows, solution.multipliers
        above, below = jnp.split(y.ineq, [len(rows.above)], -1)
        slopes = jnp.zeros((*solution.status.shape, len(rows.names)), y.ineq.dtype)
        slopes = slopes.at[..., rows.above].add(-above).at[..., rows.below].add(below).at[..., rows.equal].add(-y.eq)
        return dict(zip(rows.names, jnp.unstack(self.sign * slopes, axis=-1)))

    def __repr__(self) -> str:
        sense = "minimize" if self.sign > 0 else "maximize"
        variables = f"{len(self.names)} variables, {self.integrality.sum()} integer"
        return f"Model({sense}; {variables}; {len(self.rows.names)} constraints; {len(self.parameters)} parameters)"

    def _values(self, given: Mapping[str, Any] | None) -> list[Any]:
        if not isinstance(given, Mapping | None):
            raise TypeError(f"parameters must be a dict by name, got {type(given).__name__}")
        chosen: dict[str, Any] = {}
        for name, value in (pair for item in (given or {}).items() for pair in self._entries(*item)):
            if name in chosen:
                raise ValueError(f"the parameter '{name}' is given twice")
            chosen[name] = _numbers(name, value)
            if chosen[name].ndim:
                raise ValueError(f"'{name}' must be a scalar, got shape {chosen[name].shape}; batch with jax.vmap")
        values: dict[str, Any] = self.parameters | chosen
        for name in (name for name, value in values.items() if value is None):
            raise ValueError(f"the parameter '{name}' has no value in the model, so it must be given")
        return [value if isinstance(value, Array) else float(value) for value in values.values()]

    def _entries(self, name: str, value: Any) -> list[tuple[str, Any]]:
        if name in self.parameters:
            return [(name, value)]
        if name not in self.indexed:
            near = difflib.get_close_matches(str(name), [*self.indexed, *self.parameters], 1)
            advice = f"did you mean '{near[0]}'?" if near else "only a Param with mutable=True is one"
            raise ValueError(f"the model has no parameter '{name}'; {advice}")
        group = self.indexed[name]
        if not isinstance(value, Mapping):
            if (vector := _numbers(name, value)).shape != (len(group),):
                raise ValueError(f"'{name}' must be a dict by index or have shape ({len(group)},), got {vector.shape}")
            return list(zip(group.values(), vector))
        for index in value.keys() - group.keys():
            raise ValueError(f"the parameter '{name}' has no index {index!r}")
        return [(group[index], entry) for index, entry in value.items()]


def _numbers(name: str, value: Any) -> Any:
    """Those of Python and NumPy stay on the host in float64, where formulas compute with them as Pyomo does."""
    array = real_array(name, value)
    leaves = jax.tree.leaves(value)
    if any(isinstance(leaf, Array) or getattr(leaf, "dtype", None) == np.float32 for leaf in leaves):
        return array.astype(float)
    return np.asarray(value, float)


def _with_constant(arguments: dict[str, Any], constant: Any) -> dict[str, Any]:
    """It is the cost of one more variable, fixed at 1, so that the bound and the relative tolerance include it."""
    if isinstance(constant, float) and constant == 0:
        return arguments
    more: dict[str, Any] = {name: jnp.pad(arguments[name], ((0, 0), (0, 1))) for name in "GA"}
    more |= {name: jnp.append(arguments[name], 1) for name in ("lb", "ub")}
    more["integrality"] = np.append(arguments["integrality"], arguments["integrality"].any())
    if "P" not in arguments:
        return arguments | more | {"c": jnp.append(arguments["c"], constant)}
    # Some of it goes on the diagonal, which leaves a definite matrix so.
    P = jnp.pad(arguments["P"], (0, 1)).at[-1, -1].set(2 * abs(constant))
    return arguments | more | {"P": P, "q": jnp.append(arguments["q"], constant - abs(constant))}
