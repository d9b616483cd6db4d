"""Gives a root of a square system its derivatives, by the implicit function theorem."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxopt_global.backend.records import detach, is_inexact
from jaxopt_global.core.function import Function
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.elimination import inverse
from jaxopt_global.sensitivity import switches


@jax.custom_jvp
def following_root(system: Function, x: Array, is_simple: Array) -> Array:
    """The detached `x`, now varying with `system`. Unless it `is_simple`, its derivatives are zero."""
    return x


def has_slopes_at(system: Function, x: Array) -> Array:
    """Says whether autodiff gives the system a finite Jacobian there, in reverse mode too."""
    return jnp.isfinite(jax.jacrev(_on_its_piece, 1)(system, x)).all()


def _on_its_piece(system: Function, x: Array) -> Array:
    """Evaluates the system with a harmless operand for each root and logarithm in a branch that is not taken."""
    sides = switches.evaluate([detach(system)], detach(x), None)[1].positive
    return switches.evaluate([system], x, sides.astype(jnp.int8))[0][0]


def _tangents(primals: tuple[Function, Array, Array], tangents: Any) -> tuple[Array, Array]:
    system, _, is_simple = primals
    x = following_root(*primals)  # so that this rule can be differentiated in turn

    def gated(value: Array) -> Array:
        # A selection, unlike a product, also stops an empty slot's NaN on the way back to the parameters.
        return jnp.where(is_simple, value, detach(value))

    data = {k: gated(leaf) if is_inexact(leaf) else leaf for k, leaf in enumerate(system.data)}
    dots = {
        k: jnp.where(is_simple, dot, 0)
        for k, dot in enumerate(tangents[0].data)
        if is_inexact(data[k]) and not isinstance(dot, SymbolicZero)
    }

    def residuals(moving: dict[int, Array], x: Array) -> Array:
        return _on_its_piece(dataclasses.replace(system, data=tuple((data | moving).values())), x)

    moving, place = {k: data[k] for k in dots}, gated(x)
    shift = jax.jvp(lambda moving: residuals(moving, place), (moving,), (dots,))[1]
    jacobian = jnp.where(is_simple, jax.jacfwd(residuals, 1)(moving, place), jnp.eye(len(x), dtype=x.dtype))
    return x, jnp.where(is_simple, -la.matmul(inverse(jacobian), jnp.where(is_simple, shift, 0)), 0)


following_root.defjvp(_tangents, symbolic_zeros=True)
