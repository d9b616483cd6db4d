"""The monomials of a Taylor model, and which products of them give which."""

import collections
import dataclasses
import functools
import itertools
import math
from typing import Any

import numpy as np

Monomial = tuple[int, ...]  # its variables in order, with repeats


@dataclasses.dataclass(frozen=True)
class Basis:
    """The monomials of degree 1 to `degree`, in order of degree. With degree 0 a model is only a range."""

    variables: int
    degree: int
    dtype: Any

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def count(self, degree: int) -> int:
        """How many have at most that degree."""
        return math.comb(self.variables + degree, degree) - 1

    def position(self, monomial: Monomial) -> int:
        return _positions(self.variables, self.degree)[monomial]

    def factorisations(self, degrees: tuple[int, ...], alike: bool) -> tuple[np.ndarray, np.ndarray]:
        """How the product of polynomials of these degrees, without constant terms, gets each of its coefficients.

        Coefficient `m` is the sum over `way` of `weights[way, m] * prod(factor[k][rows[way, k, m]])`. If the factors
        are `alike`, ways that differ only in order are one. Returns `(rows, weights)`.
        """
        return _factorisations(self.variables, min(self.degree, sum(degrees)), degrees, alike)


@functools.cache
def _positions(variables: int, degree: int) -> dict[Monomial, int]:
    by_degree = (itertools.combinations_with_replacement(range(variables), d) for d in range(1, degree + 1))
    return {monomial: k for k, monomial in enumerate(itertools.chain(*by_degree))}


@functools.cache
def _factorisations(variables: int, top: int, degrees: tuple[int, ...], alike: bool) -> tuple[np.ndarray, np.ndarray]:
    position, found = _positions(variables, top), []
    for monomial in position:
        ways = set()
        for owners in itertools.product(range(len(degrees)), repeat=len(monomial)):
            parts = [tuple(v for v, owner in zip(monomial, owners) if owner == k) for k in range(len(degrees))]
            if all(0 < len(part) <= most for part, most in zip(parts, degrees)):
                ways.add(tuple(position[part] for part in parts))
        found.append(collections.Counter(tuple(sorted(way)) if alike else way for way in sorted(ways)))
    weights = np.zeros((max(map(len, found)), len(found)))
    rows = np.zeros((len(weights), len(degrees), len(found)), np.int32)
    for m, counted in enumerate(found):
        for slot, (way, weight) in enumerate(counted.items()):
            rows[slot, :, m], weights[slot, m] = way, weight
    return rows, weights
