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
    """The monomials of degree 1 to `degree`, in order of degree. With degree 0 a model is only a range.

    Inside a loop the variables are followed by symbols for remainders, each of which counts as a higher power.
    """

    variables: int
    degree: int
    dtype: Any
    symbols: int = 0
    symbol_degree: int = 1

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def count(self, degree: int) -> int:
        """How many have at most that degree."""
        powers = range(1, degree // self.symbol_degree + 1 if self.symbols else 1)
        with_symbols = (
            math.comb(self.symbols + k - 1, k)
            * math.comb(self.variables + degree - k * self.symbol_degree, self.variables)
            for k in powers
        )
        return math.comb(self.variables + degree, degree) - 1 + sum(with_symbols)

    def degree_of(self, monomial: Monomial) -> int:
        return sum(1 if k < self.variables else self.symbol_degree for k in monomial)

    @property
    def positions(self) -> dict[Monomial, int]:
        return _positions(self)

    def position(self, monomial: Monomial) -> int:
        return self.positions[monomial]

    def factorisations(self, degrees: tuple[int, ...], alike: bool) -> tuple[np.ndarray, np.ndarray]:
        """How the product of polynomials of these degrees, without constant terms, gets each of its coefficients.

        Coefficient `m` is the sum over `way` of `weights[way, m] * prod(factor[k][rows[way, k, m]])`. If the factors
        are `alike`, ways that differ only in order are one. Returns `(rows, weights)`.
        """
        return _factorisations(dataclasses.replace(self, degree=min(self.degree, sum(degrees))), degrees, alike)


@functools.cache
def _positions(basis: Basis) -> dict[Monomial, int]:
    letters = range(basis.variables + basis.symbols)
    by_length = (itertools.combinations_with_replacement(letters, d) for d in range(1, basis.degree + 1))
    monomials = [monomial for monomial in itertools.chain(*by_length) if basis.degree_of(monomial) <= basis.degree]
    return {monomial: k for k, monomial in enumerate(sorted(monomials, key=basis.degree_of))}


@functools.cache
def _factorisations(basis: Basis, degrees: tuple[int, ...], alike: bool) -> tuple[np.ndarray, np.ndarray]:
    position, found = basis.positions, []
    for monomial in position:
        ways = set()
        for owners in itertools.product(range(len(degrees)), repeat=len(monomial)):
            parts = [tuple(v for v, owner in zip(monomial, owners) if owner == k) for k in range(len(degrees))]
            if all(0 < basis.degree_of(part) <= most for part, most in zip(parts, degrees)):
                ways.add(tuple(position[part] for part in parts))
        found.append(collections.Counter(tuple(sorted(way)) if alike else way for way in sorted(ways)))
    weights = np.zeros((max(map(len, found)), len(found)))
    rows = np.zeros((len(weights), len(degrees), len(found)), np.int32)
    for m, counted in enumerate(found):
        for slot, (way, weight) in enumerate(counted.items()):
            rows[slot, :, m], weights[slot, m] = way, weight
    return rows, weights
