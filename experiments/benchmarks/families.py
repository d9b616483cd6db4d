"""Parametrised problems. Each is written once, over a library `m` of functions, for JAX and for the peers."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg


@dataclasses.dataclass(frozen=True)
class Family:
    lower: Sequence[float]
    upper: Sequence[float]
    draw: Callable[[np.random.Generator, int], np.ndarray]
    objective: Callable[[Any, Any, Any], Any]
    ineq: Callable[[Any, Any], Sequence[Any]] | None = None
    eq: Callable[[Any, Any], Sequence[Any]] | None = None

    def solve(self, p: Any, entry: Callable[..., jg.Solution] = jg.minimize, **options: Any) -> jg.Solution:
        return entry(
            lambda x, p: self.objective(x, p, jnp),
            self.lower,
            self.upper,
            args=(p,),
            ineq=self.ineq,
            eq=self.eq,
            **options,
        )

    def grid(self, side: int) -> np.ndarray:
        """The first two parameters span the range of the draws, and the others are those of one draw."""
        drawn = self.draw(np.random.default_rng(0), 4096)
        params = np.tile(drawn[0], (side * side, 1))
        axes = np.linspace(drawn[:, :2].min(0), drawn[:, :2].max(0), side).T
        params[:, :2] = np.stack(np.meshgrid(*axes), -1).reshape(-1, 2)
        return params

    def model(self, p: np.ndarray) -> Callable[[Any, Any], Any]:
        data = p.tolist()
        return lambda x, m: (
            self.objective(x, data, m),
            *(rows(x, data) if rows else [] for rows in (self.ineq, self.eq)),
        )


def uniform(low: Any, high: Any, size: int) -> Callable[[np.random.Generator, int], np.ndarray]:
    return lambda rng, count: rng.uniform(low, high, (count, size))


def dot(p: Any, x: Any, n: int, start: int = 0) -> Any:
    return sum(p[start + k] * x[k] for k in range(n))


def wells(n: int) -> Family:
    """2^n tilted wells, with ripples that couple neighbouring variables."""

    def energy(x: Any, p: Any, m: Any) -> Any:
        return (
            sum((x[k] ** 2 - 1) ** 2 for k in range(n))
            + dot(p, x, n)
            + 0.3 * sum(m.sin(5 * x[k] * x[k + 1]) for k in range(n - 1))
        )

    return Family([-2] * n, [2] * n, uniform(-1, 1, n), energy)


def _camel(x: Any, p: Any, m: Any) -> Any:
    return (
        (4 - 2.1 * x[0] ** 2 + x[0] ** 4 / 3) * x[0] ** 2 + x[0] * x[1] + (4 * x[1] ** 2 - 4) * x[1] ** 2 + dot(p, x, 2)
    )


def _branin(x: Any, p: Any, m: Any) -> Any:
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * math.pi)) * m.cos(x[0]) + 10 + dot(p, x, 2)


def _gaussians(x: Any, p: Any, m: Any) -> Any:
    return -sum(
        (1 + p[4 * j + 3]) * m.exp(-sum((6 + 5 * j) * (x[k] - p[4 * j + k]) ** 2 for k in range(3))) for j in range(4)
    )


def _foxholes(x: Any, p: Any, m: Any) -> Any:
    return -sum(
        1 / (sum((x[k] - 10 * p[5 * j + k]) ** 2 for k in range(4)) + 0.1 + 0.4 * p[5 * j + 4]) for j in range(5)
    )


_TIMES = np.linspace(0.2, 3, 12).tolist()


def _sine_fit(x: Any, p: Any, m: Any) -> Any:
    return sum((x[0] * m.sin(x[1] * t) - p[k]) ** 2 for k, t in enumerate(_TIMES))


def _noisy_sines(rng: np.random.Generator, count: int) -> np.ndarray:
    return rng.uniform(0.8, 2, (count, 1)) * np.sin(rng.uniform(1, 7, (count, 1)) * _TIMES) + rng.normal(
        0, 0.1, (count, len(_TIMES))
    )


BOX = {
    "tilted camel": Family([-3, -2], [3, 2], uniform(-1, 1, 2), _camel),
    "tilted Branin": Family([-5, 0], [10, 15], uniform(-0.5, 0.5, 2), _branin),
    "rippled wells 2": wells(2),
    "sine curve fit": Family([0.1, 0.5], [3, 8], _noisy_sines, _sine_fit),
    "Gaussian wells": Family([0] * 3, [1] * 3, uniform(0, 1, 16), _gaussians),
    "rippled wells 3": wells(3),
    "Shekel foxholes": Family([0] * 4, [10] * 4, uniform(0, 1, 25), _foxholes),
}

CONSTRAINED = {
    "camel on a ring": Family(
        [-3, -2],
        [3, 2],
        uniform([-1, -1, 0.5], [1, 1, 1.8], 3),
        _camel,
        eq=lambda x, p: [x[0] ** 2 + x[1] ** 2 - p[2] ** 2],
    ),
    "Colville": Family(
        [78, 33, 27, 27, 27],
        [102, 45, 45, 45, 45],
        uniform(0.8, 1.2, 3),
        lambda x, p, m: 37.293239 * p[0] * x[0] + 0.8356891 * p[1] * x[0] * x[4] + 5.3578547 * p[2] * x[2] ** 2,
        lambda x, p: [
            0.0056858 * x[1] * x[4] - 0.0022053 * x[2] * x[4] + 0.0006262 * x[0] * x[3] - 6.665593,
            0.0071317 * x[1] * x[4] + 0.0021813 * x[2] ** 2 + 0.0029955 * x[0] * x[1] - 29.48751,
            10.699039 - 0.0047026 * x[2] * x[4] - 0.0019085 * x[2] * x[3] - 0.0012547 * x[0] * x[2],
        ],
    ),
    # Haverly (1978). Two products, two feeds into the pool, two direct flows, the pool's sulphur, two pool outflows.
    "Haverly pooling": Family(
        [0, 0, 0, 0, 0, 0, 1, 0, 0],
        [100, 200, 300, 300, 100, 200, 3, 100, 200],
        lambda rng, count: np.array([9, 15, 6, 16, 10]) * rng.uniform(0.85, 1.15, (count, 5)),
        lambda x, p, m: p[2] * x[2] + p[3] * x[3] + p[4] * (x[4] + x[5]) - p[0] * x[0] - p[1] * x[1],
        lambda x, p: [x[6] * x[7] + 2 * x[4] - 2.5 * x[0], x[6] * x[8] + 2 * x[5] - 1.5 * x[1]],
        lambda x, p: [
            x[7] + x[8] - x[2] - x[3],
            x[0] - x[4] - x[7],
            x[1] - x[5] - x[8],
            x[6] * x[7] + x[6] * x[8] - 3 * x[2] - x[3],
        ],
    ),
    # Manousiouthakis and Sourlas (1992): two reactors in series, over their rate constants and their total size.
    "reactor network": Family(
        [0, 0, 0, 0, 1e-5, 1e-5],
        [1, 1, 1, 1, 16, 16],
        lambda rng, count: np.array([0.09756, 0.09658, 0.03919, 0.03527, 4]) * rng.uniform(0.7, 1.3, (count, 5)),
        lambda x, p, m: -x[3],
        lambda x, p: [x[4] ** 0.5 + x[5] ** 0.5 - p[4]],
        lambda x, p: [
            x[0] + p[0] * x[0] * x[4] - 1,
            x[1] - x[0] + p[1] * x[1] * x[5],
            x[2] + x[0] + p[2] * x[2] * x[4] - 1,
            x[3] - x[2] + x[1] - x[0] + p[3] * x[3] * x[5],
        ],
    ),
}


def _budgets(x: Any, p: Any, n: int, start: int) -> list[Any]:
    return [dot(p, x, n, start + n * row) - 0.3 * n for row in range(4)]


CONCAVE = Family(
    [0] * 5,
    [1] * 5,
    uniform(0, 1, 30),
    lambda x, p, m: -sum((x[k] - p[k]) ** 2 for k in range(5)) - (dot(p, x, 5, 5) - 1) ** 2,
    lambda x, p: _budgets(x, p, 5, 10),
)
# The last inequality is the reverse-convex one: stay outside a ball.
REVERSE = Family(
    [0] * 4,
    [1] * 4,
    uniform(0, 1, 24),
    lambda x, p, m: dot(p, x, 4) + 0.2 * sum(x[k] for k in range(4)),
    lambda x, p: [*_budgets(x, p, 4, 8), 0.5 - sum((x[k] - 0.3 * p[4 + k]) ** 2 for k in range(4))],
)
