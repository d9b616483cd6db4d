"""Library calls as JAX programs of simpler operations, which either engine encloses like any other program."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure.complex_parts import Run
from jaxopt_global.enclosure.understood import check, stands_for
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

_OF_EQUINOX = ("maybe_set", "select_if_vmap", "nonbatchable", "nondifferentiable_backward", "unvmap_any", "unvmap_all")
_LARGEST_CRAMER = 3
_MOST_SEGMENTS = 2**14  # of a table, times the points that are read from it


def by_formula(eqn: JaxprEqn, operands: list[Any], varying: Sequence[bool], run: Run) -> list[Any] | None:
    """The results of an equation that has a formula. `varying` marks the operands that depend on the variables."""
    types: list[Any] = [insides.type_of(atom) for atom in eqn.invars]
    formula: Callable[..., Array]
    match eqn.primitive.name, types:
        case "cholesky", [a] if a.dtype.kind == "f":
            formula = _cholesky
        case "triangular_solve", [a, _] if varying[0] or a.dtype.kind == "c":
            formula = functools.partial(solve_triangular, eqn.params, _substitute)
        case "jit", [a, b] if varying[0] and _is_tiny_system(a, b) and stands_for(eqn, jnp.linalg.solve):
            formula = _cramer
        case "jit", [x, knots, _] if (
            list(varying) == [True, False, False] and _is_short_table(x, knots) and stands_for(eqn, jnp.interp)
        ):
            formula = _interpolate
        case name, _ if name in _OF_EQUINOX:  # these are compiled from their own plain JAX code too
            return run(jax.make_jaxpr(functools.partial(eqn.primitive.impl, **eqn.params))(*types), operands)
        case _:
            return None
    check(eqn, complex_too=True)
    return run(jax.make_jaxpr(formula)(*types), operands)


def _is_tiny_system(a: Any, b: Any) -> bool:
    return a.ndim == 2 and 0 < a.shape[0] <= _LARGEST_CRAMER and b.ndim <= 2 and a.dtype == b.dtype


def _is_short_table(x: Any, knots: Any) -> bool:
    return x.dtype == knots.dtype and x.dtype.kind == "f" and knots.size > 1 and x.size * knots.size <= _MOST_SEGMENTS


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    """The sum of the rises so far, which is continuous whatever cells a box spans. Unsorted knots give NaN data."""
    x, gaps = x[..., None], jnp.diff(knots)
    zero = 0 * x  # it makes the differences of data depend on x, so that their rounding is enclosed
    rises, lengths = (values[1:] + zero) - values[:-1], (knots[1:] + zero) - knots[:-1]
    stepped = jnp.where(np.arange(len(gaps)) < len(gaps) - 1, x >= knots[1:], x > knots[1:])
    is_wide = gaps > np.spacing(np.finfo(knots.dtype).eps)
    shares = jnp.where(is_wide, jnp.clip((x - knots[:-1]) / lengths, 0, 1), stepped)
    return jnp.where((gaps >= 0).all() & jnp.isfinite(knots).all(), values[0], jnp.nan) + (rises * shares).sum(-1)


def _cramer(a: Array, b: Array) -> Array:
    """It needs no pivots, and has no pole but that of the solution."""
    size = len(a)
    entries = [[a[i, j] for j in range(size)] for i in range(size)]

    def minor(rows: Sequence[int], columns: Sequence[int]) -> Any:
        if not rows:
            return 1
        terms = (entries[rows[0]][j] * minor(rows[1:], [k for k in columns if k != j]) for j in columns)
        return sum(sign * term for sign, term in zip(itertools.cycle((1, -1)), terms))

    others = [[k for k in range(size) if k != left_out] for left_out in range(size)]
    tops = [sum((-1) ** (i + j) * minor(others[i], others[j]) * b[i] for i in range(size)) for j in range(size)]
    return jnp.stack(tops) / minor(range(size), range(size))


def solve_triangular(params: dict[str, Any], from_the_left: Callable[..., Array], a: Array, b: Array) -> Array:
    """Brings any triangular solve into the form `a @ y = b`."""
    on_left = params["left_side"]
    flipped = params["transpose_a"] == on_left  # a solve from the right is the transpose of one from the left
    a = jnp.conj(a) if params["conjugate_a"] else a
    a, b = jnp.swapaxes(a, -1, -2) if flipped else a, b if on_left else jnp.swapaxes(b, -1, -2)
    y = from_the_left(a, b, lower=params["lower"] != flipped, unit_diagonal=params["unit_diagonal"])
    return y if on_left else jnp.swapaxes(y, -1, -2)


def _in_steps(step: Callable[[Array, Array], Array], a: Array, count: int, reverse: bool = False) -> Array:
    return lax.scan(lambda a, k: (step(a, k), None), a, jnp.arange(count, dtype=jnp.int32), reverse=reverse)[0]


def _line(a: Array, k: Array, axis: int) -> Array:
    return lax.dynamic_slice_in_dim(a, k, 1, a.ndim + axis, allow_negative_indices=False)


def _places(a: Array) -> tuple[Array, Array]:
    """The row and the column of each entry."""
    return lax.broadcasted_iota(jnp.int32, a.shape, a.ndim - 2), lax.broadcasted_iota(jnp.int32, a.shape, a.ndim - 1)


def eliminate(a: Array) -> Array:
    """Both factors of Gauss's elimination without exchanges, in one matrix."""
    i, j = _places(a)

    def step(a: Array, k: Array) -> Array:
        row = _line(a, k, -2)
        factors = _line(a, k, -1) / _line(row, k, -1)
        return jnp.where((i > k) & (j >= k), jnp.where(j == k, factors, a - factors * row), a)

    return _in_steps(step, a, min(a.shape[-2] - 1, a.shape[-1]))


def _cholesky(a: Array) -> Array:
    """It reads the lower triangle. Any failure reaches the last entry, and JAX then makes the whole factor NaN."""
    i, j = _places(a)

    def step(a: Array, k: Array) -> Array:
        column = _line(a, k, -1)
        root = jnp.sqrt(_line(column, k, -2))
        scaled = column / root
        rest = jnp.where(j > k, a - scaled * jnp.swapaxes(scaled, -1, -2), a)
        return jnp.where(j == k, jnp.where(i == k, root, scaled), rest)

    factor = _in_steps(step, a, a.shape[-1])
    return jnp.where(i >= j, factor + 0 * factor[..., -1:, -1:], 0)


def _substitute(a: Array, b: Array, lower: bool, unit_diagonal: bool) -> Array:
    """The solution of `a @ y = b` for a triangular `a`."""
    i, _ = _places(b)

    def step(b: Array, k: Array) -> Array:
        column = _line(a, k, -1)
        found = _line(b, k, -2) if unit_diagonal else _line(b, k, -2) / _line(column, k, -2)
        return jnp.where(i > k if lower else i < k, b - column * found, jnp.where(i == k, found, b))

    return _in_steps(step, b, a.shape[-1], reverse=not lower)


def sort(a: Array) -> Array:
    """Along the first axis, by odd-even transposition."""
    place = lax.broadcasted_iota(jnp.int32, a.shape, 0)

    def sweep(a: Array, k: Array) -> Array:
        before, after = jnp.concatenate([a[:1], a[:-1]]), jnp.concatenate([a[1:], a[-1:]])
        return jnp.where((place + k) % 2 == 0, jnp.minimum(a, after), jnp.maximum(a, before))

    return _in_steps(sweep, a, len(a))
