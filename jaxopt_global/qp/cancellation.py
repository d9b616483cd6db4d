"""Sums that must vanish, or keep one sign, for a certificate to hold all the way to infinity.

A vector of floats leaves each such sum a residual of some ulps, which hides a real difference of that size in the
data. So the vector is refined to twice the precision, and only what the data's own rounding explains may remain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.fusing import stored
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.precision import epsilon

# In eps of an entry. Rows that were dependent before they were rounded still count as dependent.
_ROUNDED = 1 / 2
# The same for an entry that shows no rounding. This covers only the error of the doubled precision.
UNROUNDED = 1 / 64
_CORRECTIONS = 5  # one or two remove a residual; the others are for sums that those push across zero
_NEAR_ZERO = 16  # in eps of its terms: a sum that the next correction could push across zero
_NOISE = 16  # in eps of the largest term: an entry that a method's rounding may have left in place of zero
_VANISHED = 1e-2  # an entry that shrinks to this share of itself was noise
_WEIGHT_FLOOR = 1 / 16  # sums of unrounded entries weigh more in a correction, but too much would cost its digits


def rounded_entries(matrix: Array) -> Array:
    """The sizes of the entries that may have been rounded. One that fits in half the bits, like 3 or 0.25, was not."""
    return jnp.where(la.upper_half(matrix) == matrix, 0, jnp.abs(matrix))


def tolerance(rounded: Array, size: Array) -> Array:
    """What may remain of a sum whose terms have this total `size`, of which so much comes from `rounded_entries`."""
    return epsilon(size) * (_ROUNDED * rounded + UNROUNDED * (size - rounded))


class Cancelled(NamedTuple):
    vector: Array
    remainder: Array  # the refined vector is the exact sum of these two
    sums: Array
    error: Array  # a rigorous bound on that of `sums`
    within: Array  # which sums are within their limits


def cancelled(vector: Array, matrix: Array, movable: Array, below: Array, above: Array, wanted: Array) -> Cancelled:
    """Refines `vector` until `vector @ matrix` lies between `-below` and `above`, in units of `tolerance`.

    Only `movable` entries change. None changes sign, and zeros stay. Unless `wanted`, no sum is `within`.
    """
    eps = epsilon(vector)

    def attempt(carry: tuple[Cancelled, Array, Array, Array]) -> tuple[Cancelled, Array, Array, Array]:
        (vector, remainder, *_), watched, count, _ = carry
        sums, error = la.precise_vecmat(vector, matrix, remainder)
        rounded, size = stored(tuple(la.vecmat(jnp.abs(vector), m) for m in (rounded_entries(matrix), jnp.abs(matrix))))
        unit = tolerance(rounded, size)
        within = stored(
            ((sums + error <= above * unit) | (above == jnp.inf))
            & ((error - sums <= below * unit) | (below == jnp.inf))
        )
        # A sum that has the right sign is left alone at first, since forcing it to zero may be impossible.
        near = (jnp.abs(sums) <= _NEAR_ZERO * eps * size) & (count > 0) & (jnp.minimum(below, above) < jnp.inf)
        watched, again = stored(
            (watched | ~within | near, ~la.every(within) & la.every(jnp.isfinite(sums)) & (count < _CORRECTIONS))
        )

        def correct() -> tuple[Array, Array]:
            weights = stored(la.ratio(_WEIGHT_FLOOR, rounded + _WEIGHT_FLOOR * size, watched & (size > 0), 0))
            # Each entry moves in units that matter equally to the sums, so one that is mere noise can go altogether.
            effect = la.largest(jnp.abs(matrix) * stored(la.ratio(1, size, size > 0, 0)), 1)
            freedom = stored(la.ratio(1, effect, movable & (vector != 0) & (effect > 0), 0))
            # The damping lies between rounding, which must not steer, and the smallest pivots that the methods take.
            change = la.damped_solve(-sums * weights, freedom[:, None] * matrix * weights, eps ** (2 / 3))
            shift = stored(remainder + freedom * change)
            # Noise that is all there is to some sum looks important. It is dropped once it has had its chance.
            parts = jnp.abs(vector) * la.largest(jnp.abs(matrix), 1)
            noise = movable & (count == _CORRECTIONS // 2) & (parts > 0) & (parts < _NOISE * eps * la.largest(parts))
            kept = ~noise & (jnp.sign(vector) * (vector + shift) > _VANISHED * jnp.abs(vector))
            moved = stored(jnp.where(kept, vector + shift, 0))
            return moved, jnp.clip(shift - (moved - vector), -eps * jnp.abs(moved), eps * jnp.abs(moved))

        vector, remainder = lax.cond(again, correct, lambda: (vector, remainder))
        return Cancelled(vector, remainder, sums, error, within), watched, count + 1, again

    unknown = jnp.zeros_like(below)
    first = Cancelled(vector, jnp.zeros_like(vector), unknown, unknown + jnp.inf, unknown > 0)
    two_sided = jnp.maximum(below, above) < jnp.inf
    return lax.while_loop(lambda carry: carry[3], attempt, (first, two_sided, jnp.int32(0), wanted))[0]
