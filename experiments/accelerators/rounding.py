"""Checks the error budget of every operation against mpmath, on whichever device runs it."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax.scipy import special

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators import products
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval, between
from jaxopt_global.enclosure.taylor.model import constant
from jaxopt_global.enclosure.taylor.modelled import model_of

_AWKWARD = 0, 1, -1, 2, -3, 0.5, np.pi / 2, np.pi, 1 / np.e, 26.5, 9, 88.6, -87, 709.5, -708, 1 + 1e-6, 1 - 1e-6, -0.41
_SUMS = "add", "sub", "sum", "long sum"  # their terms may cancel, so the reference needs all their digits


def _log_ndtr(x: Any) -> Any:
    return mp.nan if abs(x) > 1e8 else mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


_SAME_NAME = (
    "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil sign"
)
UNARY: dict[str, tuple[Any, Any]] = {name: (getattr(jnp, name), getattr(mp, name)) for name in _SAME_NAME.split()} | {
    "exp2": (jnp.exp2, lambda x: 2**x),
    "log2": (jnp.log2, lambda x: mp.log(x, 2)),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "rsqrt": (jax.lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "erf": (special.erf, mp.erf),
    "erfc": (special.erfc, lambda x: mp.erfc(min(x, 1e3))),
    "erfinv": (special.erfinv, lambda x: mp.erfinv(x) if abs(x) < 1 else mp.nan),
    "gammaln": (special.gammaln, lambda x: mp.re(mp.loggamma(x))),
    "digamma": (special.digamma, lambda x: mp.digamma(x) if x > -1e3 else mp.nan),
    "log_ndtr": (special.log_ndtr, _log_ndtr),
    "logistic": (jax.nn.sigmoid, lambda x: 1 / (1 + mp.exp(-x))),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x))),
    "entr": (special.entr, lambda x: -x * mp.log(x) if x else x),
    "round": (jnp.round, mp.nint),
    "abs": (abs, abs),
    **{f"power {k}": (lambda x, k=k: x**k,) * 2 for k in (2, 3, 7, 40, -1, -2, 0.375, 2.5, -1.25)},
    "affine": (lambda x: 3 * x / 7 - 5,) * 2,
}
BINARY: dict[str, tuple[Any, Any]] = {
    name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul", "truediv", "pow", "lt", "le", "eq")
} | {
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
    "atan2": (jnp.arctan2, mp.atan2),
    "hypot": (jnp.hypot, mp.hypot),
    "logaddexp": (jnp.logaddexp, lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b)))),
    "where": (lambda a, b: jnp.where(a > 1, a * b, -b), lambda a, b: a * b if a > 1 else -b),
    "clip": (lambda a, b: jnp.clip(a, -1, b), lambda a, b: min(max(a, -1), b)),
    "long sum": (lambda a, b: sum(abs(a - k) * (k - 7) for k in range(20)) + b,) * 2,
    "sum": (lambda a, b: 3 * a - 5 * b + a * b + a * a - 7,) * 2,
}
OPERATIONS = UNARY | BINARY


class Checked(NamedTuple):
    point: np.ndarray
    low: float
    value: Any
    high: float

    @property
    def holds(self) -> bool:
        return self.low <= self.value <= self.high


def applied(name: str, x: Any) -> Any:
    return OPERATIONS[name][0](*x[: 1 + (name in BINARY)])


def sample(rng: np.random.Generator, count: int, dtype: Any) -> np.ndarray:
    huge = np.log10(np.finfo(dtype).max)
    pools = [rng.uniform(-1, 1, count), rng.normal(0, 8, count), rng.choice(_AWKWARD, count)]
    pools.append(rng.choice([-1, 1], count) * 10 ** rng.uniform(1 - huge, huge / rng.choice([1.01, 8], count)))
    pools.append(rng.uniform(-1, 1, count) * np.finfo(dtype).tiny * 10 ** rng.uniform(-6, 1, count))  # most subnormal
    pools.append(rng.choice([-1, 1], count) * (1 - np.finfo(dtype).eps ** rng.random(count)))
    return np.choose(rng.choice(6, count, p=[0.22] * 4 + [0.06] * 2), pools).astype(dtype)


@functools.cache
def keeps_subnormals(dtype: Any) -> bool:
    """Asks the default device. A GPU keeps them, and a CPU takes them for zero."""
    return bool(np.asarray(jax.jit(jnp.multiply)(np.finfo(dtype).tiny / 4, np.array(8, dtype))) > 0)


def boxes(rng: np.random.Generator, count: int, dtype: Any) -> np.ndarray:
    """Their two ends, in two variables. Every second one is a point."""
    ends = np.sort([sample(rng, 2 * count, dtype).reshape(count, 2) for _ in range(2)], 0)
    ends[1, ::2] = ends[0, ::2]
    return ends


def checks(name: str, ends: np.ndarray, low: Any, high: Any, rng: np.random.Generator, count: int) -> Iterator[Checked]:
    """At random points of random boxes, as far as the operation has a value there."""
    for k in rng.choice(len(low), count):
        point = np.clip(
            np.where(rng.random(2) < 0.5, ends[rng.integers(2), k], sample(rng, 2, ends.dtype)), *ends[:, k]
        )
        if (value := _true_value(name, point)) is not None:
            yield Checked(point, float(low[k]), value, float(high[k]))


def _true_value(name: str, point: np.ndarray) -> Any:
    """Returns `None` where the operation has no value, or one that mpmath would take too long over."""
    if not keeps_subnormals(point.dtype):
        point = np.where(abs(point) < np.finfo(point.dtype).tiny, 0, point)
    if name == "pow" and abs(point[1]) >= 1e4:
        return None
    with mp.workprec(2200 if name in _SUMS else 200):
        return _exactly(OPERATIONS[name][1], *point[: 1 + (name in BINARY)])


def _exactly(function: Callable[..., Any], *point: Any) -> Any:
    try:
        value = function(*(mp.mpf(float(x)) for x in point))
    except (ZeroDivisionError, OverflowError, ValueError):
        return None
    return None if isinstance(value, mp.mpc) or not mp.isfinite(value) else value


def by_intervals(names: Sequence[str], settings: dict[str, Any]) -> dict[str, list[Checked]]:
    """Checks the interval rules of these operations, which share one compilation."""
    rng = np.random.default_rng(0)
    ends = boxes(rng, settings["boxes"], jnp.zeros(()).dtype)
    enclose = functools.partial(jg.enclose, lambda x: {name: applied(name, x) for name in names})
    low, high = jax.tree.map(np.asarray, jax.jit(jax.vmap(enclose))(*ends))
    return {name: list(checks(name, ends, low[name], high[name], rng, settings["points"])) for name in names}


def by_models(names: Sequence[str], settings: dict[str, Any]) -> dict[str, list[Checked]]:
    """Checks their quadratic Taylor models, on boxes so narrow that much of a remainder is rounding."""
    rng, dtype, shape = np.random.default_rng(0), jnp.zeros(()).dtype, (2, settings["points"])
    lower = sample(rng, np.prod(shape), dtype).reshape(shape)
    with np.errstate(over="ignore"):
        upper = (lower + abs(lower) * np.finfo(dtype).eps ** rng.uniform(0.2, 1, shape)).astype(dtype)
    box = Interval(lower, np.where(np.isfinite(upper), upper, lower))

    def models(box: Interval) -> Any:
        function = trace(lambda x: jnp.stack([applied(name, x).astype(dtype) for name in names]), box.lo[:, 0])
        return model_of([function], box, 2)[0].polynomial, constant(between(*box))

    found, sides = jax.tree.map(lambda a: np.asarray(a, float), jax.jit(models)(box))
    points = np.clip(rng.uniform(*box).astype(dtype), *box)

    def check(j: int, k: int) -> Iterator[Checked]:
        value, radius = _true_value(names[j], points[:, k]), found.radius[j, k]
        if value is None or not np.isfinite(radius):
            return
        with mp.workprec(2200):
            places = zip(points[:, k].tolist(), sides.centre[:, k], sides.radius[:, k])
            u, v = ((mp.mpf(x) - middle) / half if half else 0 for x, middle, half in places)
            guess = mp.fdot([found.centre[j, k], *found.terms[:, j, k]], [1, u, v, u * u, u * v, v * v])
            checked = Checked(points[:, k], guess - radius, value, guess + radius)
        yield checked

    return {name: [c for k in range(shape[1]) for c in check(j, k)] for j, name in enumerate(names)}


def faults(found: dict[str, list[Checked]]) -> list[str]:
    """Returns a line for each operation that is over its budget."""
    outside = {name: [check for check in own if not check.holds] for name, own in found.items()}
    return [f"{name}: {len(own)} of {len(found[name])} outside, as {own[0]}" for name, own in outside.items() if own]


def in_groups(size: int) -> list[list[str]]:
    """Splits the operations into groups that compile in a few seconds each."""
    return [list(OPERATIONS)[k : k + size] for k in range(0, len(OPERATIONS), size)]


def report(settings: dict[str, Any]) -> str:
    """Ends the process with an error if a true value lies outside its enclosure."""
    found = [engine(names, settings) for engine in (by_intervals, by_models) for names in in_groups(settings["group"])]
    failed = [line for group in found for line in faults(group)]
    if failed := failed + [name for name, holds in products.CHECKS.items() if not holds(np.random.default_rng(0))]:
        raise SystemExit("\n".join(["Do not rely on certificates from this device. Over budget:", *failed]))
    total = sum(len(own) for group in found for own in group.values())
    return harness.table([{"operations": len(OPERATIONS), "points": f"{total:,}", "outside": 0}])
