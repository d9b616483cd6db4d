"""A nonlinear problem in the flat form that algorithms see."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.records import has_nan, static
from jaxopt_global.core.function import Function, no_outputs, trace
from jaxopt_global.core.integers import nearest
from jaxopt_global.core.layout import Layout, flatten_box
from jaxopt_global.core.tolerances import Tolerances, make_tolerances
from jaxopt_global.jaxpr.insides import Tracer
from jaxopt_global.numerics.linalg import largest

UserFunction = Callable[..., Any]

HUGE = 1e8  # linear rows replace a bound beyond about ten times this


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """Minimise `objective(x)` subject to `ineq(x) <= 0`, `eq(x) == 0` and `lower <= x <= upper`, for a vector x.

    `parts` holds what a class adds, such as the two halves of a DC objective.
    """

    objective: Function
    ineq: Function
    eq: Function
    lower: Array
    upper: Array
    x0: Array | None
    tol: Tolerances
    parts: dict[str, Any]
    layout: Layout = static()
    is_endless: bool = static(default=False)  # a side is known to be infinite already while tracing
    is_modest: bool = static(default=False)  # every side is known to be less than huge by then
    integers: Array | None = None  # marks the variables that must be whole

    @property
    def size(self) -> int:
        return self.lower.shape[-1]

    @property
    def constrained(self) -> bool:
        return self.ineq.size + self.eq.size > 0

    def constraints(self, x: Array) -> Array:
        """The inequalities, then the equalities."""
        return jnp.concatenate([self.ineq(x), self.eq(x)])

    def terms(self, x: Array) -> tuple[Array, Array]:
        return self.objective(x), self.constraints(x)

    def violation(self, x: Array) -> Array:
        excess = jnp.concatenate([self.ineq(x), jnp.abs(self.eq(x)), self.lower - x, x - self.upper])
        if self.integers is not None:  # these get no tolerance
            is_whole = (x == jnp.round(x)) & (x >= self.lower) & (x <= self.upper)
            excess = jnp.append(excess, jnp.where(self.integers & ~is_whole, jnp.inf, 0))
        return jnp.maximum(largest(jnp.where(jnp.isnan(excess), jnp.inf, excess)), 0)

    def feasible_value(self, x: Array, share: float = 1.0) -> Array:
        """The objective at `x`, or `inf` if it is undefined or `x` misses that share of `feas_tol`."""
        value = self.objective(x)
        return jnp.where((self.violation(x) <= share * self.tol.feas_tol) & ~jnp.isnan(value), value, jnp.inf)

    def with_objective(self, objective: Callable[[Array], Array], **changes: Any) -> "Problem":
        """A subproblem over the same variables. `objective` may close over traced values."""
        return dataclasses.replace(
            dataclasses.replace(self, objective=trace(objective, self.lower), parts={}), **changes
        )

    def widened(self, size: int) -> "Problem":
        """Returns the same problem with so many variables. Those that it adds are fixed at zero, and never read."""
        if size == self.size:
            return self
        vectors = {name: getattr(self, name) for name in ("lower", "upper", "x0", "integers")}
        changes = jax.tree.map(lambda vector: jnp.pad(vector, (0, size - self.size)), vectors)
        for name in ("objective", "ineq", "eq"):
            changes[name] = trace(lambda x, name=name: getattr(self, name)(x[: self.size]), changes["lower"])
        return dataclasses.replace(self, **changes)

    def start(self) -> Array:
        """The hint if there is one, otherwise a point well inside the box."""
        x, box = inner_point(self.lower, self.upper), (self.lower, self.upper)
        if self.x0 is not None:
            x = jnp.clip(jnp.where(jnp.isfinite(self.x0), self.x0, x), *box)
        return nearest(x, box, self.integers)

    def is_invalid(self) -> Array:
        return has_nan(dataclasses.replace(self, x0=None)) | is_crossed(self.lower, self.upper)


def is_crossed(lower: Array, upper: Array) -> Array:
    return ((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf)).any()


def inner_point(lower: Array, upper: Array) -> Array:
    """The middle of each side of ordinary length, and a point near zero on huge or infinite ones."""
    near_zero = jnp.minimum(jnp.maximum(0, lower + 1), upper - 1)
    return jnp.clip(jnp.where(upper - lower < 1e9, lower / 2 + upper / 2, near_zero), lower, upper)


def finite_box(lower: Array, upper: Array, near: Array, reach: Any) -> tuple[Array, Array]:
    """The box with each infinite or huge side replaced by one at `reach` times the size of `near`."""
    room = reach * (1 + jnp.abs(near))
    return jnp.where(lower > -1e15, lower, jnp.maximum(lower, near - room)), jnp.where(
        upper < 1e15, upper, jnp.minimum(upper, near + room)
    )


def _known_size(bound: Any) -> float:
    """Returns the largest magnitude in a bound, or NaN if its values are not at hand."""
    is_here = not isinstance(bound, Tracer) and getattr(bound, "is_fully_addressable", True)
    return np.fmax.reduce(np.abs(np.asarray(bound, float)), None, initial=0) if is_here else np.nan


class Tracing:
    """Traces the functions of one problem over its variables, naming any argument that is at fault."""

    def __init__(self, lower: Any, upper: Any, args: Any) -> None:
        if not isinstance(args, tuple | list):
            raise TypeError(f"args must be a tuple, got {type(args).__name__}; write args=(value,)")
        self.layout, self.lower, self.upper = flatten_box(lower, upper)
        self.args, self._sizes = args, list(map(_known_size, jax.tree.leaves((lower, upper))))

    def vector(self, name: str, function: UserFunction | None, *others: tuple[Layout, Array]) -> Function:
        """`function` with all its outputs in one vector; `None` has no outputs. `others` are further inputs."""
        if function is None and not others:
            return no_outputs(self.lower, args=self.args)
        return self._trace(name, (lambda *_: []) if function is None else function, others, scalar=False)

    def scalar(self, name: str, function: UserFunction) -> Function:
        return self._trace(name, function, (), scalar=True)

    def _trace(self, name: str, function: Any, others: Any, scalar: bool) -> Function:
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {type(function).__name__}")
        layouts, examples = zip((self.layout, self.lower), *others)
        dtype = self.layout.dtype

        def flat(*values: Any) -> Array:
            inputs = [layout.unflatten(value) for layout, value in zip(layouts, values)]
            result = function(*inputs, *values[len(inputs) :])
            outputs = [jnp.asarray(leaf) for leaf in jax.tree.leaves(result)]
            if result is None or any(out.dtype == bool or jnp.iscomplexobj(out) for out in outputs):
                raise TypeError(f"{name} must return real numbers, got {result}")
            if scalar and [out.size for out in outputs] != [1]:
                raise ValueError(f"{name} must return a scalar, got shapes {[out.shape for out in outputs]}")
            if scalar:
                return outputs[0].astype(dtype).reshape(())
            return jnp.concatenate([out.astype(dtype).ravel() for out in outputs] or [jnp.zeros(0, dtype)])

        return trace(flat, *examples, args=self.args)

    def problem(
        self, objective: Function, ineq: Any, eq: Any, x0: Any, limits: tuple[Any, Any, Any, Any], **parts: Any
    ) -> Problem:
        """The whole problem. `limits` is `(atol, rtol, feas_tol, max_steps)`."""
        return Problem(
            objective=objective,
            ineq=self.vector("ineq", ineq),
            eq=self.vector("eq", eq),
            lower=self.lower,
            upper=self.upper,
            x0=None if x0 is None else self.layout.flatten("x0", x0),
            tol=make_tolerances(self.layout.dtype, *limits),
            parts=parts,
            layout=self.layout,
            is_endless=np.inf in self._sizes,
            is_modest=all(size < HUGE for size in self._sizes),
        )
