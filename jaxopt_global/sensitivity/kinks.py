"""A problem with `abs`, `max` or `min` as a smooth one near a given point.

Each kink keeps the branch that it takes at the point. Those that the point lies on become equality constraints
(the abs-normal form of Griewank, 2013), so that Newton's method and the implicit function theorem both apply.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.core import compat
from jaxopt_global.core import linalg as la
from jaxopt_global.core.function import Function
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.records import is_float

_KINKS = ("abs", "max", "min", "reduce_max", "reduce_min")
_KINKED_RULES = ("relu", "relu6")  # other functions with their own derivative rule are taken to be smooth
_CURVATURE = 100  # a jump in slope counts only if it outweighs this much curvature over the distance to the kink


class Smoothed(NamedTuple):
    """The problem on one smooth piece. Its residuals are `ineq`, `eq`, then the `watched` kinks' switches."""

    problem: Problem
    branches: list[Array]
    watched: Array

    @property
    def lower(self) -> Array:
        return self.problem.lower

    @property
    def upper(self) -> Array:
        return self.problem.upper


def model(smoothed: Smoothed, x: Array) -> tuple[Array, Array]:
    problem = smoothed.problem
    if not smoothed.branches:
        return problem.objective(x), problem.constraints(x)
    value, constraints, switches = _on_branches(problem, x, smoothed.branches)
    return value, jnp.concatenate([constraints, switches[smoothed.watched]])


def has_kinks(function: Function) -> bool:
    return any(_kinks_in(function.program.jaxpr))


def as_it_is(problem: Problem) -> tuple[Smoothed, Array]:
    return Smoothed(problem, [], jnp.zeros(0, jnp.int32)), jnp.zeros(0, bool)


def smooth_at(problem: Problem, x: Array, reach: Array) -> tuple[Smoothed, Array]:
    """The piece that holds `x`, and which of its watched kinks lie within `reach`, nearest first."""
    branches: list[Array] = []

    def note(eqn: JaxprEqn, operands: list[Array]) -> Array:
        branches.append(_branch(eqn, operands))
        return compat.bind(eqn, operands)[0]

    constraints = _evaluate(problem, x, note)[1]
    if not branches:
        return as_it_is(problem)
    switches = _on_branches(problem, x, branches)[2]
    steepness = jnp.linalg.norm(la.finite_or(jax.jacfwd(lambda x: _on_branches(problem, x, branches)[2])(x), 0), axis=1)

    def response(bumps: Array) -> Array:
        value, residuals, _ = _on_branches(problem, x, branches, bumps)
        return value + jnp.sum(jnp.where(constraints > -100 * reach, residuals, 0))

    # A kink under `stop_gradient`, in a branch not taken or inside a square leaves the slope unbroken.
    strength = jnp.abs(jax.grad(response)(jnp.zeros_like(switches)))
    distance = la.ratio(jnp.abs(switches), steepness, steepness > 0)
    distance = jnp.where((distance <= reach) & (strength * steepness > _CURVATURE * distance), distance, jnp.inf)
    nearness, watched = jax.lax.top_k(-distance, min(len(distance), 2 * problem.size))
    return Smoothed(problem, branches, watched), nearness > -jnp.inf


def _branch(eqn: JaxprEqn, operands: list[Array]) -> Array:
    name, first = eqn.primitive.name, operands[0]
    if name in ("abs", "max", "min"):
        return first >= 0 if name == "abs" else (first >= operands[1]) == (name == "max")
    # Exactly one of any tied entries.
    axes, order = eqn.params["axes"], jnp.arange(first.size, dtype=jnp.int32).reshape(first.shape)
    tied = jnp.where(first == jnp.expand_dims(compat.bind(eqn, operands)[0], axes), order, -1)
    return order == tied.max(axes, keepdims=True)


def _on_branches(
    problem: Problem, x: Array, branches: Sequence[Array], bumps: Array | None = None
) -> tuple[Array, Array, Array]:
    """The objective, the constraints and every switch. `bumps` are added to the kinks' results."""
    remaining = iter(branches)
    switches: list[Array] = []

    def follow(eqn: JaxprEqn, operands: list[Array]) -> Array:
        taken, first, axes = next(remaining), operands[0], eqn.params.get("axes", ())
        if eqn.primitive.name.startswith("reduce"):
            result = jnp.where(taken, first, 0).sum(axes)
            switch = first - jnp.expand_dims(result, axes)
        else:
            second = -first if len(operands) == 1 else operands[1]
            result, switch = jnp.where(taken, first, second), first - second
        start = sum(map(len, switches))
        switches.append(switch.ravel().astype(x.dtype))
        if bumps is None:
            return result
        return result + bumps[start : start + switch.size].reshape(switch.shape).sum(axes).astype(result.dtype)

    return *_evaluate(problem, x, follow), jnp.concatenate(switches)


def _evaluate(problem: Problem, x: Array, at_kink: Callable[[JaxprEqn, list[Array]], Array]) -> tuple[Array, Array]:
    def call(function: Function) -> Array:
        constants = function.constants()
        return _run(function.program.jaxpr, [*constants, x], [False] * len(constants) + [True], at_kink)[0]

    return call(problem.objective), jnp.concatenate([call(problem.ineq), call(problem.eq)])


def _inner(eqn: JaxprEqn) -> Any:
    """The body of a call that may hide a kink."""
    name = eqn.primitive.name
    if name not in compat.CALLS:
        return None
    body = eqn.params[compat.CALLS[name]]
    own_rule = name.startswith("custom") and compat.open_jaxpr(body)[0].debug_info.func_name not in _KINKED_RULES
    return None if own_rule or not any(_kinks_in(body)) else body


def _kinks_in(closed: Any) -> Iterator[bool]:
    return (eqn.primitive.name in _KINKS or _inner(eqn) is not None for eqn in compat.open_jaxpr(closed)[0].eqns)


def _run(closed: Any, operands: list[Any], varying: list[bool], at_kink: Callable[..., Array]) -> list[Any]:
    jaxpr, constants = compat.open_jaxpr(closed)
    if not any(_kinks_in(closed)):
        return jax.core.eval_jaxpr(jaxpr, constants, *operands)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))
    moving = {var for var, varies in zip(jaxpr.invars, varying) if varies}

    def read(atom: Any) -> Any:
        return jnp.asarray(atom.val, compat.dtype_of(atom)) if isinstance(atom, Literal) else values[atom]

    for eqn in jaxpr.eqns:
        inputs = [read(atom) for atom in eqn.invars]
        depends = [not isinstance(atom, Literal) and atom in moving for atom in eqn.invars]
        if any(depends) and eqn.primitive.name in _KINKS and is_float(inputs[0]) and inputs[0].size:
            results = [at_kink(eqn, inputs)]
        elif any(depends) and (body := _inner(eqn)) is not None:
            results = _run(body, inputs, depends, at_kink)
        else:
            results = compat.bind(eqn, inputs)
        values.update(zip(eqn.outvars, results))
        moving.update(eqn.outvars if any(depends) else ())
    return [read(atom) for atom in jaxpr.outvars]
