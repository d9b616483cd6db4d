"""Hunts for lost roots and minimisers, for poles that are listed, and for boxes that are falsely called unique."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments.searches import soundness
from experiments.searches.random_problems import Trial, tree

_DEGREE = 5
_RADII = np.geomspace(1e-7, 1e-3, 5)


@dataclasses.dataclass(frozen=True)
class Hunt:
    """`solve(max_steps, *data)` for one instance, and what is known of its solutions."""

    kind: str
    draw: Callable[[np.random.Generator, int, Any], tuple[np.ndarray, ...]]
    solve: Callable[..., jg.Points]
    faults: Callable[..., Iterator[str]]  # of one instance's points, and its data


def _holds(points: jg.Points, x: np.ndarray, slack: Any = 0) -> np.ndarray:
    return ((points.lower - slack <= x) & (x <= points.upper + slack)).all(1)


def polynomials(_: np.random.Generator) -> Hunt:
    """Half have planted roots, often close or repeated. The others are checked against `numpy.roots`."""

    def draw(rng: np.random.Generator, count: int, dtype: Any) -> tuple[np.ndarray, ...]:
        roots = rng.integers(-8, 9, (count, _DEGREE)) / 4
        roots[:, 0] = roots[:, 1] + rng.choice([0, 1], count) * 2.0 ** -rng.integers(1, 34, count)
        exact = np.array([functools.reduce(np.convolve, [[1, -r] for r in row]) for row in roots.astype(np.longdouble)])
        is_planted = (exact.astype(dtype) == exact).all(1) & (np.arange(count) % 2 == 0)
        given = np.where(is_planted[:, None], exact, rng.normal(size=exact.shape)) * 2.0 ** rng.integers(
            -30, 30, (count, 1)
        )
        ends = np.sort(rng.choice([-np.inf, -2, -1, 0, 0.5, 2, 1e6], (count, 2)) + [0, 1], 1)
        return given.astype(dtype), *ends.T.astype(dtype)[..., None], np.where(is_planted[:, None], roots, np.nan)

    def solve(steps: int, coefficients: Any, lower: Any, upper: Any, _: Any) -> jg.Points:
        return jg.find_roots(lambda x: jnp.polyval(coefficients, x), lower, upper, most=_DEGREE + 1, max_steps=steps)

    def faults(points: jg.Points, coefficients: Any, lower: Any, upper: Any, planted: Any) -> Iterator[str]:
        roots, slack = planted, 0 * planted
        if np.isnan(planted).any():
            roots = np.roots(coefficients.astype(float))
            roots = roots[roots.imag == 0].real
            slack = 1e-9 * (1 + np.abs(roots))
        inside = np.array([_holds(points, *pair) for pair in zip(roots, slack)]).reshape(-1, len(points.found))
        if points.success and ((roots >= lower) & (roots <= upper) & ~inside.any(1)).any():
            yield f"one of {roots} is lost"
        if (inside.sum(0)[points.unique] != 1).any():
            yield f"a unique box does not hold exactly one of {roots}"

    return Hunt("roots of polynomials", draw, solve, faults)


def quotients(_: np.random.Generator) -> Hunt:
    """The poles lie on a coarse grid, and so on walls, on cuts and on each other. Some weights are zero."""

    def draw(rng: np.random.Generator, count: int, dtype: Any) -> tuple[np.ndarray, ...]:
        poles, weights = rng.integers(-4, 5, (2, count, 3)) / 2
        return poles.astype(dtype), weights.astype(dtype), rng.integers(-2, 3, count).astype(dtype)

    def solve(steps: int, poles: Any, weights: Any, level: Any) -> jg.Points:
        return jg.find_roots(lambda x: jnp.sum(weights / (x - poles)) - level, [-2], [3], most=8, max_steps=steps)

    def faults(points: jg.Points, poles: np.ndarray, weights: np.ndarray, level: Any) -> Iterator[str]:
        places = np.unique(poles).astype(float)
        residues = (poles == places[:, None]) @ weights
        places, residues = places[residues != 0], residues[residues != 0]
        parts = (residue * np.poly(np.delete(places, k)) for k, residue in enumerate(residues))
        roots = np.roots(functools.reduce(np.polyadd, parts, -level * np.atleast_1d(np.poly(places))))
        for root in roots[(roots.imag == 0) & (np.abs(roots - 0.5) < 2.5 - 1e-6)].real:
            if points.success and np.abs(root - poles).min() > 1e-6 and not _holds(points, root, 1e-6).any():
                yield f"the root {root} is lost"
        if len(places) and points.success and any(_holds(points, place).any() for place in places):
            yield f"one of the poles {poles}, with the weights {weights}, is listed"

    return Hunt("roots between poles", draw, solve, faults)


def singular_minima(_: np.random.Generator) -> Hunt:
    """A logarithm may fall to `-inf`, and an infinite weight leaves the function NaN on one side of a threshold."""
    grid = np.linspace(0, 10, 2001)

    def draw(rng: np.random.Generator, count: int, dtype: Any) -> tuple[np.ndarray, ...]:
        choices = [0, 0, 1, -1], [0, 0, 5, 4.5], [0, 1, np.inf], [0, 4, 5, 8], [0, np.inf]
        return tuple(rng.choice(options, count).astype(dtype) for options in choices)

    def objective(m: Any, x: Any, depth: Any, pole: Any, weight: Any, threshold: Any) -> Any:
        return depth * m.log(m.abs(x - pole)) + 3 * m.cos(x) + m.minimum(weight * m.maximum(x - threshold, 0), 5)

    def solve(steps: int, *data: Any) -> jg.Points:
        return jg.find_minimizers(
            lambda x, *rest: objective(jnp, x[0], *rest), [0], [10], args=data[:-1], within=data[-1], max_steps=steps
        )

    def faults(points: jg.Points, *data: Any) -> Iterator[str]:
        with np.errstate(all="ignore"):
            values = objective(np, grid, *data[:-1])
            is_wanted = values <= np.nanmin(values) + data[-1] if data[0] <= 0 else np.isinf(data[-1]) | (grid < 0)
            is_dip = (values < np.roll(values, 1)) & (values < np.roll(values, -1)) & np.isfinite(values)
        for x in grid[1:-1][(is_dip & is_wanted)[1:-1]]:
            if points.success and not _holds(points, x, grid[1]).any():
                yield f"the minimiser near {x} is lost, for {data}"
        if not np.isfinite(points.value[points.unique]).all():
            yield f"a unique point has no finite value, for {data}"

    return Hunt("minimisers beside poles", draw, solve, faults)


def _around_a_point(rng: np.random.Generator, n: int, roughness: float) -> Callable[[Any, Any, Any], Any]:
    """A random function that vanishes at the planted point, if it is defined there."""
    function = tree(rng, n, rng.integers(1, 4), roughness)
    return lambda x, p, m: function(x, p, m) - function(p[:n], p, m)


def _planted(n: int) -> Callable[[np.random.Generator, int, Any], tuple[np.ndarray, ...]]:
    """The point often lies on a wall, or where boxes are cut."""

    def draw(rng: np.random.Generator, count: int, dtype: Any) -> tuple[np.ndarray, ...]:
        p, lower, upper, _ = soundness.instances(Trial("", n, jg.minimize, np.add), rng, count, dtype, 0)
        share = rng.choice([0, 1, 0.5, 0.4921875, *[np.nan] * 8], lower.shape)
        p[:, :n] = np.clip(np.where(np.isnan(share), p[:, :n], lower + share * (upper - lower)), lower, upper)
        return p, lower, upper

    return draw


def _is_lost(points: jg.Points, p: np.ndarray, functions: list[Any]) -> bool:
    x = p[: points.x.shape[1]]
    with np.errstate(all="ignore"):
        is_defined = all(f(x.astype(t), p.astype(t), np) == 0 for f in functions for t in (p.dtype, np.longdouble))
    return bool(points.success and is_defined and not _holds(points, x).any())


def systems(rng: np.random.Generator) -> Hunt:
    n, roughness = int(rng.integers(1, 4)), rng.choice([0, 0.3])
    parts = [_around_a_point(rng, n, roughness) for _ in range(n)]

    def residuals(x: Any, p: Any, m: Any) -> list[Any]:
        return [part(x, p, m) + (x[k] - p[k]) * p[n + k] for k, part in enumerate(parts)]

    def solve(steps: int, p: Any, lower: Any, upper: Any) -> jg.Points:
        return jg.find_roots(lambda x: residuals(x, p, jnp), lower, upper, max_steps=steps)

    def faults(points: jg.Points, p: np.ndarray, *_: Any) -> Iterator[str]:
        if _is_lost(points, p, parts):
            yield f"the root {p[:n]} is lost"
        if n == 1 and points.unique.any():
            with np.errstate(all="ignore"):
                ends = (
                    residuals(end[points.unique].T.astype(np.longdouble), p.astype(np.longdouble), np)[0]
                    for end in (points.lower, points.upper)
                )
                if (np.prod(np.sign(list(ends)), 0) > 0).any():
                    yield "the sign does not change across a unique box"

    return Hunt("roots of systems", _planted(n), solve, faults)


def minima(rng: np.random.Generator) -> Hunt:
    """The planted point is a global minimiser on active constraints. With `dip`, it is only a local one."""
    n, roughness, dip = int(rng.integers(1, 4)), rng.choice([0, 0, 0.3]), rng.choice([0.0, 2.0])
    bump, *rows = (_around_a_point(rng, n, roughness) for _ in range(1 + rng.integers(3)))
    equalities = int(rng.integers(2)) if n > 1 and rows else 0

    def objective(x: Any, p: Any, m: Any) -> Any:
        distance = sum((x[k] - p[k]) ** 2 for k in range(n))
        pull = sum(p[n + k] ** 2 * row(x, p, m) for k, row in enumerate(rows))
        return bump(x, p, m) ** 2 + distance / 4 - pull - dip * distance**2

    def solve(steps: int, p: Any, lower: Any, upper: Any) -> jg.Points:
        groups = {"eq": rows[:equalities], "ineq": rows[equalities:]}
        given = {name: lambda x, own=own: [row(x, p, jnp) for row in own] for name, own in groups.items() if own}
        within = np.inf if dip else 0.0
        return jg.find_minimizers(lambda x: objective(x, p, jnp), lower, upper, within=within, max_steps=steps, **given)

    def faults(points: jg.Points, p: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Iterator[str]:
        if _is_lost(points, p, [bump, *rows]):
            yield f"the minimiser {p[:n]} is lost"
        wide = p.astype(np.longdouble)
        for x in points.x[points.unique].astype(np.longdouble) if p.dtype == np.float64 and not equalities else ():
            near = np.clip(x + _RADII[:, None, None] * rng.normal(size=(40, n)), lower, upper).transpose(2, 0, 1)
            with np.errstate(all="ignore"):
                is_lower = objective(near, wide, np) < objective(x, wide, np) - 1e-4 * _RADII[:, None] ** 2
                if np.all([is_lower, *(row(near, wide, np) <= 0 for row in rows)], 0).any(1).all():
                    yield f"the function falls from the unique point {x}"

    return Hunt("minimisers, with constraints" if rows else "minimisers on a box", _planted(n), solve, faults)


def _faults_of_form(points: jg.Points) -> Iterator[str]:
    count, (lower, upper) = points.found.sum(), (points.lower[points.found], points.upper[points.found])
    if not points.found[:count].all() or (points.status == jg.Status.INFEASIBLE and count):
        yield "the slots in use are not the first, or belie the status"
    if ((lower[:, None] <= upper) & (lower <= upper[:, None])).all(2).sum() != count:
        yield "two boxes overlap"
    if not ((lower <= points.x[:count]) & (points.x[:count] <= upper)).all():
        yield "a point is outside its box"


def run(hunt: Hunt, rng: np.random.Generator, count: int, dtype: Any, steps: int) -> tuple[jg.Points, list[str]]:
    data = hunt.draw(rng, count, dtype)
    with jax.enable_x64(dtype == np.float64):
        batch = jax.tree.map(np.asarray, jax.jit(jax.vmap(functools.partial(hunt.solve, steps)))(*data))
    found = []
    for k, own in enumerate(zip(*data)):
        points = jax.tree.map(lambda leaf, k=k: leaf[k], batch)
        found += [
            f"instance {k}: {text}" for text in itertools.chain(_faults_of_form(points), hunt.faults(points, *own))
        ]
    return batch, found


def report(settings: dict[str, Any]) -> str:
    return _report([polynomials] * 3 + [systems] * settings["systems"] + [minima] * settings["minima"], settings)


def report_at_poles(settings: dict[str, Any]) -> str:
    return _report([quotients] * 3 + [singular_minima] * 3, settings)


def _report(makers: list[Callable[[np.random.Generator], Hunt]], settings: dict[str, Any]) -> str:
    tallies = []
    for seed, maker in enumerate(makers):
        rng, dtype = np.random.default_rng(seed), np.float32 if seed % 3 == 2 else np.float64
        hunt = maker(rng)
        points, found = run(
            hunt, rng, settings["large_batch" if seed < 3 or seed % 10 == 0 else "batch"], dtype, settings["most_steps"]
        )
        print(seed, hunt.kind, dtype.__name__, np.bincount(points.status), points.unique.sum(), len(found), *found[:3])
        counts = {
            "programs": 1,
            "instances": len(points.status),
            "in float32": len(points.status) * (dtype == np.float32),
        }
        counts |= {"complete": points.success.sum(), "boxes": points.found.sum(), "unique": points.unique.sum()}
        tallies.append((hunt.kind, counts | {"faults": len(found)}))
        jax.clear_caches()
    return soundness.tabulated(tallies)
