"""Small problems on the edge of infeasibility, unboundedness or convexity, and their optima in exact fractions."""

import itertools
from fractions import Fraction

import numpy as np

INF = np.inf
HUGE = 10**120  # stands in for an infinite side. No finite optimum of these problems comes near its root.

fractions = np.vectorize(lambda v: Fraction(float(v)) if np.isfinite(v) else int(np.sign(v)) * Fraction(HUGE), "O")


def solved(matrix, side):
    """Gauss-Jordan elimination; `None` if the matrix is singular."""
    rows = [[*row, end] for row, end in zip(matrix, side)]
    for k in range(len(rows)):
        pivot = next((j for j in range(k, len(rows)) if rows[j][k]), None)
        if pivot is None:
            return None
        rows[k], rows[pivot] = rows[pivot], rows[k]
        top = [entry / rows[k][k] for entry in rows[k]]
        rows = [top if j == k else [a - r[k] * b for a, b in zip(r, top)] if r[k] else r for j, r in enumerate(rows)]
    return np.array([row[-1] for row in rows], object)


def optimum(P, q, G, h, lb, ub):
    """The best stationary point of any face, which is right for an indefinite `P` too."""
    n, best, curved = len(q), INF, P.any()
    P, q = fractions(P), fractions(q)
    rows = fractions(np.vstack([G[h < INF], np.eye(n), -np.eye(n)]))
    sides = fractions(np.concatenate([h[h < INF], ub, -lb]))
    for size in range(0 if curved else n, n + 1):
        for face in map(list, itertools.combinations(range(len(rows)), size)):
            system = np.block([[P, rows[face].T], [rows[face], np.zeros((size, size), object)]])
            point = solved(rows[face], sides[face]) if size == n else solved(system, [*-q, *sides[face]])
            if point is not None and all(row @ point[:n] <= side for row, side in zip(rows, sides)):
                best = min(best, point[:n] @ (P @ point[:n] / 2 + q))
    return -INF if best < -(10**60) else INF if best > 10**60 else best


def delicate(seed, n, dtype, linear, least_ulps=1, whole=True, widest=INF):
    """A degenerate problem with one entry nudged either way, by anything from `least_ulps` to 1e-4; never if 0."""
    rng = np.random.default_rng(seed)
    eps = float(np.finfo(dtype).eps)
    ulps = rng.choice(
        [least_ulps, least_ulps + 1, 2 * least_ulps + 3, round((1e-4 / eps) ** rng.random()) + least_ulps]
    )
    nudge = 1 + eps * ulps * rng.choice([-1, 0, 1], p=[0.45, 0.1, 0.45]) * (least_ulps > 0)
    draw = lambda *shape: rng.choice([-2.0, -1, 1, 2, 3], shape) if whole else rng.normal(size=shape)
    ray, factor, G, k = draw(n), draw(n, n - 1) * (not linear), draw(3, n), rng.integers(n)
    h, q = np.abs(draw(3)), draw(n)
    across = lambda v: v * (ray @ ray) - ray * (v @ ray)
    kind = seed % (3 if linear else 5)
    if kind or rng.random() < 0.5:
        factor, G[0] = np.stack([across(column) for column in factor.T], 1), across(G[0])
    P = factor @ factor.T
    if kind == 0:  # opposite rows that leave no room, unless they meet far away
        G[1], h[1] = -G[0], -h[0] - 1
        G[1, k] *= nudge
    elif kind == 1:  # a ray between two rows, unless they meet far away
        G[1], q = -G[0], across(q) - ray
        G[1, k] *= nudge
    elif kind == 2:  # a flat edge, unless it tilts
        q = -G[0] + factor @ draw(n - 1)
        h[1] = INF
        q[k] *= nudge
    else:  # a flat valley, unless it bends; the second kind runs downhill
        q = factor @ draw(n - 1) * rng.integers(2) - (kind == 4) * ray
        h[rng.integers(2) :] = INF
        P[k, k] *= nudge
    h[2] = h[2] if G[2] @ ray < 0 else INF
    width = rng.choice([INF, INF, INF, 100, 1e4, 1e7])
    width = width if width == INF else min(width, widest)
    lb, ub = np.full(n, -width), np.full(n, width)
    anchored = rng.random(n) < rng.choice([0, 0.5, 1])
    lb[anchored & (ray > 0)], ub[anchored & (ray < 0)] = 0, 0
    return [np.asarray(array, dtype) for array in (P, q, G, h, lb, ub)]


def false_claims(solutions, optima):
    """The lanes whose status or bound contradicts the exact optimum."""
    claims = zip(np.asarray(solutions.status).tolist(), np.asarray(solutions.bound, float).tolist(), optima)
    return [lane for lane, (status, bound, best) in enumerate(claims) if bound > best or (status == 3 and best > -INF)]
