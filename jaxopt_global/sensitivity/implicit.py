"""Gives a finished solution its derivatives, from the optimality conditions and never through the iterations.

The value follows from the envelope theorem; the point and the multipliers from the implicit function theorem.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_global.backend.batch import kernel
from jaxopt_global.backend.operation import on_any_device
from jaxopt_global.backend.records import detach, is_inexact
from jaxopt_global.core.function import Function
from jaxopt_global.jaxpr import insides
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import hair
from jaxopt_global.sensitivity import kkt, redundancy

# model(problem, x) is the objective and the constraints' residuals. The problem also has `lower` and `upper`.
# A quadratic one may save autodiff's work with `matrices()`: its Hessian and the residuals' Jacobian.
Model = Callable[[Any, Array], tuple[Array, Array]]

STILL = 2
_MAY_HIDE_INFINITY = ("select_n", "cond", "div", "sqrt", "pow")
_MAY_LACK_A_RULE = ("while", "scatter", "custom")  # of the operations that can be enclosed


class Optimum(NamedTuple):
    x: Array
    value: Array
    y: Array  # a multiplier for each residual
    z: Array  # and for each variable's bound: positive at the upper one, negative at the lower


class ActiveSet(NamedTuple):
    side: Array  # 1 if a variable is held at its upper bound, -1 at its lower, `STILL` if it is an integer, else 0
    rows: Array  # the residuals held at zero
    is_feasible: Array  # if the point is not, every derivative is zero


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(model: Model, problem: Any, optimum: Optimum, active: ActiveSet) -> tuple[Optimum, Array]:
    """Makes an optimum vary with its problem. The last two arguments must be detached.

    Returns:
        The optimum, and whether rows that repeat each other stay parallel as the data move. Only a call that is
        differentiated knows which data do.
    """
    return optimum, jnp.bool(True)


def _tangents(model: Model, primals: tuple[Any, Optimum, ActiveSet], tangents: Any) -> tuple[Any, Any]:
    problem, optimum, active = primals
    result, stay_parallel = differentiable(model, problem, optimum, active)  # so that this rule has a derivative too
    nudge, usable = _regular_point(model, *detach((problem, optimum.x, jnp.where(active.rows, optimum.y, 0))))
    usable &= active.is_feasible

    def gated(value: Array) -> Array:
        # A selection, unlike a product, also stops a failed instance's NaN on the way back to shared parameters.
        return jnp.where(usable, value, jax.lax.stop_gradient(value))

    leaves, tree = jax.tree.flatten(problem)
    moving = {
        k: dot
        for k, dot in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(dot, SymbolicZero) and is_inexact(leaves[k])
    }
    data, dots = [gated(leaves[k]) for k in moving], [jnp.where(usable, dot, 0) for dot in moving.values()]
    x, y, free = gated(result.x) + nudge, jnp.where(active.rows, gated(result.y), 0), active.side == 0

    def rebuilt(data: list[Array]) -> Any:
        return jax.tree.unflatten(tree, (dict(enumerate(leaves)) | dict(zip(moving, data))).values())

    def held(data: list[Array]) -> Array:
        """How the variables at their bounds follow those bounds."""
        changed, on_bound = rebuilt(data), jnp.abs(active.side) == 1
        return jnp.where(on_bound, la.finite_or(jnp.where(active.side > 0, changed.upper, changed.lower), 0), 0)

    def on_active_rows(data: list[Array], x: Array) -> tuple[Array, Array]:
        value, residuals = model(rebuilt(data), x)
        return value + jnp.sum(y * jnp.where(active.rows, residuals, 0)), residuals

    def conditions(data: list[Array], x: Array) -> tuple[Array, Array]:
        return jax.grad(on_active_rows, 1, has_aux=True)(data, x)

    held_dot = jax.jvp(held, (data,), (dots,))[1]
    value_dot = jax.jvp(lambda *a: on_active_rows(*a)[0], (data, x), (dots, held_dot))[1]
    hessian, rows = rebuilt(data).matrices() if hasattr(problem, "matrices") else jax.jacfwd(conditions, 1)(data, x)
    hessian, rows = la.finite_or(hessian, 0), la.finite_or(rows, 0)
    force, shift = jax.jvp(conditions, (data, x), (dots, held_dot))[1]
    system = kkt.System(hessian, rows, free, active.rows)
    factors = on_any_device(kernel(kkt.factorised))(*detach((system, y)))
    x_dot, y_dot = _solve_kkt(system, factors, force, shift)
    z_dot = jnp.where(free, 0, -(force + la.matmul(hessian, x_dot) + la.matmul(y_dot, rows)))
    if len(y):
        stay_parallel &= _stay_parallel(
            lambda data, x: model(rebuilt(data), x)[1], *detach((data, problem, x, y, system)), factors
        )
    result_dot = jax.tree.map(lambda dot: jnp.where(usable, dot, 0), Optimum(x_dot + held_dot, value_dot, y_dot, z_dot))
    return (result, stay_parallel), (result_dot, np.zeros((), jax.dtypes.float0))


differentiable.defjvp(_tangents, symbolic_zeros=True)


def _stay_parallel(
    residuals: Callable[[list[Array], Array], Array],
    data: list[Array],
    box: Any,
    x: Array,
    y: Array,
    system: kkt.System,
    factors: kkt.Factors,
) -> Array:
    """Says whether the rows that repeat each other stay parallel when all the `data` move, in no special direction."""
    blur = kkt.blur(x, jnp.minimum(box.upper - box.lower, jnp.maximum(la.magnitude(x), 1)))
    point = kkt.Point(x, box.lower, box.upper, residuals(data, x), blur)
    passed = on_any_device(kernel(redundancy.transfer))(system, factors, point, y, jnp.ones_like(system.active))
    rng = np.random.default_rng(0)
    dots = [jnp.asarray(rng.uniform(1, 2, leaf.shape), leaf.dtype) for leaf in data]

    def turned(y: Array) -> Array:
        force = jax.grad(lambda data, x: lagrangian(jnp.zeros_like(x[0]), residuals(data, x), y)[0], 1)
        return la.finite_or(jax.jvp(lambda data: force(data, x), (data,), (dots,))[1], 0)

    return redundancy.stay_parallel(passed, factors, turned)


def lagrangian(value: Array, residuals: Array, y: Array) -> tuple[Array, Array]:
    """With the residuals again, as an auxiliary result. One without a multiplier may be infinite."""
    return value + jnp.sum(y * jnp.where(y != 0, residuals, 0)), residuals


def is_twice_differentiable(functions: Sequence[Function], x: Array) -> bool:
    """Whether JAX can take the Hessians at all. It cannot through a `while_loop`, for one."""
    try:
        for function in functions:
            if any(
                eqn.primitive.name.startswith(_MAY_LACK_A_RULE) for eqn in insides.equations(function.program.jaxpr)
            ):
                derived = jax.make_jaxpr(jax.hessian(lambda x, f=function: f(x).sum()))(x)
                if any(eqn.primitive.name == "custom_lin" for eqn in insides.equations(derived)):
                    return False
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


def may_lose_slopes(functions: Sequence[Function]) -> bool:
    """Whether autodiff could give NaN where the function is smooth: from a branch not taken, or from `inf / inf`."""
    return any(
        eqn.primitive.name in _MAY_HIDE_INFINITY for f in functions for eqn in insides.equations(f.program.jaxpr)
    )


def has_slopes(model: Model, problem: Any, x: Array, y: Array) -> Array:
    """Whether autodiff gives a finite gradient at `x`, or next to it. If not, the derivatives are zero."""
    return _regular_point(model, problem, x, y)[1]


def _regular_point(model: Model, problem: Any, x: Array, y: Array) -> tuple[Array, Array]:
    """A tiny step off an infinite slope, such as that of `sqrt` at a bound of zero, and whether that is enough."""
    inward = jnp.where(x >= problem.upper, -1, 1) * hair(x)
    slope = jax.grad(lambda x: lagrangian(*model(problem, x), y)[0])
    finite = jnp.isfinite(jax.vmap(slope)(jnp.stack([x, x + inward])))
    return jnp.where(finite[0].all(), 0, inward), finite.all(1).any()


def _solve_kkt(system: kkt.System, factors: kkt.Factors, force: Array, shift: Array) -> tuple[Array, Array]:
    """Returns the change in the point and the multipliers that balances these. It can be differentiated in turn."""
    hessian, rows, free, active = system
    used = jnp.concatenate([free, active])

    def product(both: Array) -> Array:
        x, y = jnp.split(jnp.where(used, both, 0), [len(free)])
        return jnp.where(used, jnp.concatenate([la.matmul(hessian, x) + la.matmul(y, rows), la.matmul(rows, x)]), 0)

    def solve(_: Any, sides: Array) -> Array:
        return jnp.concatenate(factors.solve(*jnp.split(sides, [len(free)])))

    # The sides are one vector, since JAX cannot transpose the solve if one of several depends on no tangent.
    sides = -jnp.where(used, jnp.concatenate([force, shift]), 0)
    x_dot, y_dot = jnp.split(jax.lax.custom_linear_solve(product, sides, solve, symmetric=True), [len(free)])
    return x_dot, y_dot
