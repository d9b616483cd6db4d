"""What a bound may assume of `P`: a proved floor on its curvature, or else the price of its being indefinite."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon
from jaxopt_global.qp.cancellation import UNROUNDED, rounded_entries
from jaxopt_global.qp.problem import QP

_INVERSE_MARGIN = 0.75  # for the error of a computed inverse, which is a few percent at most if the proof succeeds
# Towards infinite sides the diagonal may rise by this many eps for each rounded entry in its row,
_PER_ENTRY = 0.75
_PER_ROOT = 2.0  # but by no more than this times the root of their number, which is how independent errors add up.
_GROWTH = 2  # a pivot this much smaller than another entry of its row is raised, or it would magnify their noise
_LENT = 1.75  # of `|y| / width`: the curvature that an active constraint lends is 1.8, less a margin for rounding
_NEGLIGIBLE = 0.01  # of the allowed gap: a price that is not worth a second factorisation


def firmness_from_inverse(P: Array, inverse: Array) -> Array:
    """A proved `f` with `P >= f * diag(P)`, or 0. `inverse` must come from sweeps whose pivots were all positive.

    Those are exact for a matrix within `n (n + 4) eps / 2` of `P`, at a unit diagonal, as in Rump's test.
    """
    n, root = len(P), stored(jnp.sqrt(jnp.abs(la.diagonal(P))))
    norm = jnp.sqrt(la.grand_total((inverse * root * root[:, None]) ** 2))
    floor = _INVERSE_MARGIN / jnp.maximum(norm, 1) - n * (n + 4) * epsilon(P) / 2
    return jnp.where(floor > 0, floor, 0)


def proved_firmness(P: Array) -> Array:
    """The same from `P` alone. It may have rows of zeros."""
    inverse, swept = la.inverse_psd(P)
    return jnp.where(la.every(swept | la.every(P == 0)), firmness_from_inverse(P, inverse), 0)


def is_proved_semidefinite(P: Array) -> Array:
    """Says whether a symmetric matrix is semidefinite, to the tolerance that a QP gets towards infinite sides."""

    def with_care() -> Array:
        return la.every(_shortfall(P, stored(_tolerated(P)), jnp.full(len(P), jnp.inf, P.dtype)) == 0)

    return la.every(jnp.isfinite(P).ravel()) & lax.cond(proved_firmness(P) > 0, lambda: jnp.bool(True), with_care)


def indefiniteness_price(problem: QP, x: Array, y: Array, pressure: Array, reach: Array, wanted: Array) -> Array:
    """How far below its tangent at `x` the Lagrangian can fall at a feasible point, net of the constraints' own rise.

    `y` holds the rows' multipliers, `pressure` a lower bound on those of the bounds that `x` is on, and `reach` how far
    each variable can move. Only for a variable of infinite reach is a tolerance used.
    """
    assert problem.P is not None
    P = jnp.where((reach[:, None] > 0) & (reach > 0), problem.P, 0)
    lift = stored(jnp.where(reach < jnp.inf, 0, _tolerated(P)))
    enough = _NEGLIGIBLE * problem.tol.allowed_gap(problem.objective(x))

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # P alone comes first: stiffening it rounds, which loses the proof for one that is exactly singular.
        matrix, doubt, price = lax.cond(
            carry[0] == 0,
            lambda: (P, jnp.zeros_like(x), jnp.zeros_like(enough)),
            lambda: _stiffened(problem, P, x, y, pressure, reach),
        )
        price += la.total(la.times(_shortfall(matrix, stored(lift - doubt), reach), reach**2)) / 2
        return carry[0] + 1, jnp.fmin(carry[1], price)

    unproved = (jnp.int32(0), jnp.full_like(enough, jnp.inf))
    return lax.while_loop(lambda carry: wanted & (carry[0] < 2) & (carry[1] > enough), attempt, unproved)[1]


def _tolerated(P: Array) -> Array:
    count = la.total((rounded_entries(P) > 0).astype(P.dtype))
    share = jnp.minimum(_PER_ENTRY * count, _PER_ROOT * jnp.sqrt(count)) + UNROUNDED
    return epsilon(P) * share * jnp.abs(la.diagonal(P))


def _stiffened(problem: QP, P: Array, x: Array, y: Array, pressure: Array, reach: Array) -> tuple[Array, Array, Array]:
    """`P` plus the curvature that active constraints lend, a diagonal that covers its rounding, and the loan's price.

    A slack `s` of at most `width` raises the Lagrangian by `|y| s >= |y| s^2 / width`. If the row moves by `t` from
    a slack `s0` at `x`, then `s^2 >= 0.9 t^2 - 9 s0^2`.
    """
    n, eps, diagonal = problem.size, epsilon(P), la.diagonal(P)
    rows, low, high = jnp.where(reach > 0, problem.rows, 0), problem.low[n:], problem.high[n:]
    side = jnp.where(y > 0, high, low)
    slack = jnp.abs(la.matvec(problem.rows, x) - side) + (n + 2) * eps * la.matvec(jnp.abs(problem.rows), jnp.abs(x))
    width = jnp.minimum(high - low, slack + la.total(la.times(jnp.abs(rows), reach), 1))
    # More than P's own curvature would only add rounding, and a row with an endless linear variable confines nothing.
    length = la.total(la.ratio(rows**2, diagonal, diagonal > 0, 0), 1)
    lends = (length > 0) & jnp.isfinite(side) & ~la.some((rows != 0) & (diagonal == 0) & (reach == jnp.inf), 1)
    stiffness = stored(jnp.where(lends, jnp.minimum(la.ratio(_LENT * jnp.abs(y), width, width > 0), 1 / length), 0))
    springs = stored(rows * jnp.sqrt(stiffness)[:, None])
    matrix = stored(P + la.gram(springs) + jnp.diag(la.ratio(_LENT * pressure, reach, reach > 0, 0)))
    root = stored(jnp.sqrt(jnp.abs(la.diagonal(matrix))))
    # A symmetric error is outweighed by the sums of its rows, which are taken at a unit diagonal.
    unit, count = stored((la.ratio(1, root, root > 0, 0), la.total((stiffness > 0).astype(P.dtype))))
    spread = la.vecmat(stored(la.matvec(jnp.abs(springs), unit)), jnp.abs(springs))
    doubt = eps * root * (la.vecmat(unit, jnp.abs(P)) + root + (count + 4) * spread)
    return matrix, doubt, 9 / _LENT * la.total(la.times(stiffness, slack**2))


class _Congruence(NamedTuple):
    """A change of variables, triangular in the order of visits, that makes the matrix nearly diagonal."""

    basis: Array  # by columns
    visited: Array
    pivots: Array  # of the visited: their curvature,
    margins: Array  # and a proved floor on it, net of their coupling to earlier ones
    remaining: Array  # of the others: an estimate of it
    raised: Array


def _shortfall(matrix: Array, lift: Array, reach: Array) -> Array:
    """A diagonal, zero where possible, that provably makes `matrix + diag(lift)` semidefinite.

    This is a modified Cholesky factorisation, with products in doubled precision and their errors
    bounded. So it resolves eigenvalues far below an ulp, at any size. Variables of long `reach` go first.
    """
    n, eps, zeros = len(matrix), epsilon(matrix), jnp.zeros_like(lift)
    share, diagonal, endless = (n + 2) * eps, stored(jnp.abs(la.diagonal(matrix))), reach == jnp.inf
    span = stored(jnp.where(endless, la.ratio(1, jnp.sqrt(diagonal), diagonal > 0, 1), reach))

    def visit(_: Array, state: _Congruence) -> _Congruence:
        basis, visited, pivots, margins, remaining, raised = state
        eligible = ~visited & (endless | ~la.some(endless & ~visited))
        k = stored(la.argmax(jnp.where(eligible, jnp.fmax(remaining * span**2, 0), -1)))
        here = la.one_hot(k, n)

        def couple(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, row, _ = carry
            column = stored(la.at(basis, k, 1) - la.matvec(basis, la.ratio(row, pivots, pivots > 0, 0)))
            basis = jnp.where(here, column[:, None], basis)
            image, error = la.precise_vecmat(column, matrix)
            extra = (lift + raised) * column
            image, error = stored((image + extra, error + 2 * eps * jnp.abs(extra) + share * jnp.abs(image + extra)))
            return basis, la.vecmat(image, basis), (1 + share) * la.vecmat(error, jnp.abs(basis))

        # Beside a small pivot, the coupling that rounding has left matters, so a second pass removes it.
        small = la.at(remaining, k) < eps**0.5 * la.at(diagonal, k)
        basis, row, error = la.repeat(1 + small.astype(jnp.int32), couple, (basis, zeros, zeros))
        column = stored(la.at(basis, k, 1))
        # 2 |c u v| <= margin u^2 / n + n c^2 v^2 / margin, so each visited variable can pay for all later ones.
        coupling = jnp.abs(row) + error
        owed = (n + 1) * la.total(jnp.where(visited & (coupling > 0), coupling * (coupling / margins), 0))
        margin = la.at(row - error, k) - owed
        later = stored(la.ratio(jnp.abs(row) * span, la.at(span, k), ~visited & ~here & (la.at(span, k) > 0), 0))
        # Once the pivots are noise, each must outweigh its whole row, or the noise grows.
        needed = jnp.where(small & la.some(raised > 0), la.total(later), la.largest(later) / _GROWTH)
        least = eps**2 * la.total(diagonal * column**2)
        firm = (margin > 0) & (la.at(endless, k) | (margin >= jnp.maximum(needed, least)))
        target = jnp.where(firm, margin, jnp.maximum(la.total(later), least))
        boost, target = stored(((1 + 4 * eps) * (target - margin), target))
        pivot = la.at(row, k) + boost
        shares = stored(la.ratio(row, pivot, ~visited & ~here & (pivot > 0), 0))
        return _Congruence(
            basis - column[:, None] * shares,
            visited | here,
            jnp.where(here, pivot, pivots),
            jnp.where(here, target, margins),
            remaining - shares * row,
            jnp.where(here, boost, raised),
        )

    first = _Congruence(jnp.eye(n, dtype=lift.dtype), zeros > 0, zeros, zeros, diagonal, zeros)
    return la.repeat(n, visit, first).raised
