"""The rules of the primitives of linear algebra, and of Fourier transforms."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure import formulas
from jaxopt_global.enclosure.complex_parts import Parts, as_parts
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.taylor import linear, matrices
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, checked, type_of
from jaxopt_global.enclosure.taylor.model import Model, alike
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.enclosure.understood import ANY_PIVOTS_DO
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn


def _exactly(run: Interpreter, values: Array, dtype: Any) -> Entries:
    """Numbers that differ from box to box, but not within one."""
    ends = values.astype(run.basis.dtype)
    return run.entries(Model(Interval(ends, ends)), values.shape[:-1], dtype)


def _lu(run: Interpreter, eqn: JaxprEqn, a: Any) -> list[Any]:
    """One factorisation serves a whole box, so it need not be the one that JAX would choose at each point."""
    if not insides.is_step_of(eqn, ANY_PIVOTS_DO):
        raise UnsupportedOperation("lu", " of a matrix that depends on the variables")

    def models(value: Any) -> list[Model]:
        parts = value if isinstance(value, Parts) else [value]
        return alike(run.basis, [run.model(part) for part in parts], [part.shape for part in parts])

    def value(parts: list[Model]) -> Any:
        entries = [run.entries(part, type_of(a).shape, np.finfo(type_of(a).dtype).dtype) for part in parts]
        return Parts(*entries) if isinstance(a, Parts) else entries[0]

    centres = [model.expanded.centre for model in models(a)]
    pivots, order = matrices.pivots_at_centre(lax.complex(*centres) if isinstance(a, Parts) else centres[0])
    factors = run.call(formulas.eliminate, value([matrices.with_rows_in_order(model, order) for model in models(a)]))
    factors = value(matrices.unless_a_pivot_vanishes(run.basis, models(factors)))
    return [factors, _exactly(run, pivots, pivots.dtype), _exactly(run, order, order.dtype)]


def _triangular_solve(run: Interpreter, eqn: JaxprEqn, a: Any, b: Entries) -> Entries:
    """With a real matrix of data. Any other has a formula."""
    in_standard_form = {"left_side": True, "transpose_a": False, "conjugate_a": False}
    if not in_standard_form.items() <= eqn.params.items():
        standard = functools.partial(lax.linalg.triangular_solve, left_side=True)
        return run.call(functools.partial(formulas.solve_triangular, eqn.params, standard), a, b)
    lower, unit = eqn.params["lower"], eqn.params["unit_diagonal"]
    a = jnp.where(np.eye(a.shape[-1], dtype=bool) & unit, 1, jnp.tril(a) if lower else jnp.triu(a))
    return run.result(eqn, linear.triangular_solution(run.basis, run.model(b), run.watched(a), lower))


def _linear_solve(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> list[Any]:
    return run.run(*insides.linear_solver(eqn, operands))


def _eigh(run: Interpreter, eqn: JaxprEqn, a: Any) -> list[Any]:
    if not eqn.params["sort_eigenvalues"]:
        raise UnsupportedOperation("eigh", " with sort_eigenvalues=False")
    size = a.shape[-1]
    read = np.tri(size, dtype=bool) if eqn.params["lower"] else np.tri(size, dtype=bool).T
    a = run.call(lambda a: jnp.where(read, a, jnp.swapaxes(a, -1, -2)), a)
    vectors, skew = matrices.eigenvectors_at_centre(run.basis, run.model(a))
    rotated = run.call(lambda q, a: jnp.swapaxes(q, -1, -2) @ a @ q, _exactly(run, vectors, a.dtype), a)
    values = run.entries(matrices.eigenvalues(run.basis, run.model(rotated), skew), a.shape[:-1], a.dtype)
    return [UnsupportedOperation("eigh", " with eigenvectors that depend on the variables"), values]


def _fft(run: Interpreter, eqn: JaxprEqn, a: Any) -> Any:
    """As a real map, with the two parts along one more axis."""
    lengths, kind = eqn.params["fft_lengths"], eqn.params["fft_type"]
    axis, inverse = -len(lengths) - 1, kind in (lax.FftType.IFFT, lax.FftType.IRFFT)

    def transform(parts: Array) -> Array:
        real, imag = (lax.index_in_dim(parts, k, parts.ndim + axis, keepdims=False) for k in (0, 1))
        found = lax.fft(real if kind == lax.FftType.RFFT else lax.complex(real, imag), kind, lengths)
        return jnp.stack([found.real, found.imag], axis)

    both = run.call(lambda a: jnp.stack(a, axis), as_parts(a), split=True)
    gain = 2 / math.prod(lengths) if inverse else 1  # a real inverse reads most entries twice
    found = linear.fourier(run.basis, run.model(both), transform, -axis, math.prod(lengths), gain)
    both = run.entries(found, found.range.lo.shape[:-1], both.dtype)
    parts = run.call(lambda a: Parts(*jnp.moveaxis(a, axis, 0)), both, split=True)
    return parts.real if kind == lax.FftType.IRFFT else parts


_UNCHECKED: dict[str, Rule] = {
    "lu": _lu,
    "triangular_solve": _triangular_solve,
    "custom_linear_solve": _linear_solve,
    "eigh": _eigh,
    "fft": _fft,
}
RULES: dict[str, Rule] = {name: checked(rule) for name, rule in _UNCHECKED.items()}
