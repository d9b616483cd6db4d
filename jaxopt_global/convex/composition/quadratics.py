"""Proves the polynomial terms of a form convex or concave by their Hessians, where composition cannot."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.convex.composition.claims import ALWAYS, Claim
from jaxopt_global.convex.composition.forms import QUADRATIC, Curvature, Form, Lazy, Root
from jaxopt_global.qp.curvature import is_proved_semidefinite

_MOST_ENTRIES = 2**22  # of all the Hessians of an array


class Quadratics:
    """`variables` is the leaf of all the polynomials, and `origin` a vector of zeros for it."""

    def __init__(self, variables: Lazy, origin: Array) -> None:
        self._variables, self._origin = variables, origin

    def with_curvature(self, form: Form, convex: bool = True, concave: bool = True) -> Form:
        """Returns the form with those sides of its curvature proved by Hessians, if they need that and allow it."""
        if ALWAYS in form.curvature or not self._has_hessians(form):  # with one side, only a flat form has the other
            return form

        def side(own: Claim, rest: Claim, sign: int, is_wanted: bool) -> Claim:
            if not (is_wanted and own.is_blocked and not rest.is_blocked):
                return own
            return own | (rest & self._is_semidefinite(form, sign, with_constant=False))

        return dataclasses.replace(
            form, curvature=Curvature(*map(side, form.curvature, form.remainder, (1, -1), (convex, concave)))
        )

    def with_root(self, form: Form) -> Form:
        """Returns the form, known to have a convex square root if it is a quadratic that is nowhere negative."""
        if form.root.claim.is_blocked and form.degree == QUADRATIC and form.is_polynomial and self._has_hessians(form):
            return dataclasses.replace(form, root=Root(2, self._is_semidefinite(form, 1, with_constant=True)))
        return form

    def _has_hessians(self, form: Form) -> bool:
        fits = 0 < math.prod(form.type.shape) * len(self._origin) ** 2 <= _MOST_ENTRIES
        return fits and form.polynomial is not None and form.polynomial.has_products

    def _is_semidefinite(self, form: Form, sign: int, with_constant: bool) -> Claim:
        def terms(x: Array) -> Array:
            assert form.polynomial
            return sign * form.polynomial.value({self._variables: x}).ravel().astype(x.dtype)

        matrices = jax.hessian(terms)(self._origin)
        if with_constant:  # the matrix of the polynomial in (x, 1)
            slopes, values = jax.jacfwd(terms)(self._origin), terms(self._origin)
            last = jnp.concatenate([slopes, 2 * values[:, None]], 1)
            matrices = jnp.concatenate([jnp.concatenate([matrices, slopes[..., None]], 2), last[:, None]], 1)
        check = kernel(is_proved_semidefinite, fuse=len(self._origin) < 60)
        return Claim(jax.vmap(check)(matrices / 2 + matrices.swapaxes(1, 2) / 2).reshape(form.type.shape))
