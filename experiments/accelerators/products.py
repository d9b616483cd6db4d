"""Checks the matrix products and transforms that proofs rest on, on whichever device runs them.

Each check takes a random generator, works in the default precision, and says whether it holds.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np

from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.modelled import model_of
from jaxopt_global.numerics import linalg as la

_SIZE = 128  # a GPU takes a smaller product past its tensor cores


def _normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape).astype(jnp.zeros(()).dtype)


def _is_full_precision(product: Callable[[Any, Any], Any], rng: np.random.Generator) -> bool:
    a, b = _normal(rng, 2, _SIZE, _SIZE)
    error = np.asarray(jax.jit(product)(a, b)) - a.astype(np.longdouble) @ b
    return bool((abs(error) <= 64 * np.finfo(a.dtype).eps * (abs(a) @ abs(b))).all())


def _as_a_user_writes_it(a: Any, b: Any) -> Any:
    return trace(lambda x: x * (a @ b), a[0, 0])(jnp.ones_like(a[0, 0]))


def _as_a_convolution(a: Any, b: Any) -> Any:
    return trace(lambda x: jax.lax.conv(x[..., None], b.T[..., None], (1,), "VALID")[..., 0], a)(a)


def _doubled_precision(rng: np.random.Generator) -> bool:
    """The LP and QP verdicts need these sums to cancel exactly, at every scale."""
    vectors, matrices = _normal(rng, 64, 12), _normal(rng, 64, 12, 40)
    matrices *= 2.0 ** rng.integers(-60, 60, (64, 1, 40)).astype(matrices.dtype)
    matrices[:, -1] = -np.einsum("ki,kij->kj", vectors[:, :-1], matrices[:, :-1]) / vectors[:, -1:]
    values, errors = map(np.asarray, jax.jit(jax.vmap(la.precise_vecmat))(vectors, matrices))
    exactly, eps = np.vectorize(lambda entry: Fraction(float(entry)), [object]), np.finfo(values.dtype).eps
    truth, size = ((f(vectors)[..., None] * f(matrices)).sum(1) for f in (exactly, abs))
    return bool((abs(exactly(values) - truth) <= exactly(errors)).all() and (errors <= 64 * eps**2 * size).all())


def _model_holds(function: Callable[[Any], Any], points: np.ndarray, truth: Callable[[np.ndarray], Any]) -> bool:
    """Points are columns. A model of one is all rounding, so it must hold the true value and be narrow."""
    reach = jax.jit(lambda x: model_of([trace(function, x[:, 0])], Interval(x, x), 1)[0].range)(points)
    low, high = map(np.asarray, reach)
    true = np.stack([truth(point.astype(np.longdouble)) for point in points.T], 1)
    return bool(((low <= true) & (true <= high)).all() and np.median(high - low) < np.finfo(low.dtype).eps ** 0.25)


def _layer(rng: np.random.Generator) -> bool:
    # A diagonal keeps the allowance for a long sum small enough to show a lost digit.
    weights = np.diag(_normal(rng, _SIZE)) + _normal(rng, _SIZE, _SIZE) / 1024
    return _model_holds(lambda x: weights @ x, _normal(rng, _SIZE, _SIZE), lambda x: weights @ x)


def _triangular_solve(rng: np.random.Generator) -> bool:
    matrix = np.tril(_normal(rng, 32, 32) / 32 + np.eye(32, dtype=np.float32))

    def substitute(b: np.ndarray) -> np.ndarray:
        y = np.zeros_like(b)
        for k, row in enumerate(matrix):
            y[k] = (b[k] - row @ y) / row[k]
        return y

    points = _normal(rng, 32, _SIZE)
    return _model_holds(lambda x: jax.scipy.linalg.solve_triangular(matrix, x, lower=True), points, substitute)


def _fourier(rng: np.random.Generator) -> bool:
    return _model_holds(lambda x: jnp.fft.rfft(x).real, _normal(rng, 24, _SIZE), lambda x: np.fft.rfft(x).real)


def _eigenvalues(rng: np.random.Generator) -> bool:
    places = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])

    def exactly(x: np.ndarray) -> np.ndarray:
        with mp.workprec(100):
            values = mp.eigsy(mp.matrix(x[places].astype(float).tolist()), eigvals_only=True)
            return np.array([np.longdouble(str(value)) for value in values])

    return _model_holds(lambda x: jnp.linalg.eigvalsh(x[places]), _normal(rng, 6, 32), exactly)


CHECKS: dict[str, Callable[[np.random.Generator], bool]] = {
    "the solvers' own matrix products": lambda rng: _is_full_precision(la.matmul, rng),
    "a function's products of data": lambda rng: _is_full_precision(_as_a_user_writes_it, rng),
    "a function's convolutions": lambda rng: _is_full_precision(_as_a_convolution, rng),
    "products in doubled precision": _doubled_precision,
    "the model of a matrix product": _layer,
    "the model of a triangular solve": _triangular_solve,
    "the model of a Fourier transform": _fourier,
    "the model of eigenvalues": _eigenvalues,
}
