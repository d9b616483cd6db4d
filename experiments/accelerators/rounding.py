"""Checks the error budget of every operation against mpmath, on whichever device runs it."""

import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax.scipy import special

import jaxopt_global as jg
from experiments import harness
from jaxopt_global.kernels.linalg import matmul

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
    return np.choose(rng.integers(0, 4, count), pools).astype(dtype)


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
        if name != "pow" or abs(point[1]) < 1e4:
            with mp.workprec(2200 if name in _SUMS else 200):
                value = _exactly(OPERATIONS[name][1], *point[: 1 + (name in BINARY)])
            if value is not None:
                yield Checked(point, float(low[k]), value, float(high[k]))


def _exactly(function: Callable[..., Any], *point: Any) -> Any:
    try:
        value = function(*(mp.mpf(float(x)) for x in point))
    except (ZeroDivisionError, OverflowError, ValueError):
        return None
    return None if isinstance(value, mp.mpc) or not mp.isfinite(value) else value


def _product_holds(rng: np.random.Generator, dtype: Any) -> bool:
    """Taylor models count on matrix products at full precision, which a GPU does not give by default."""
    a, b = rng.normal(size=(2, 128, 128)).astype(dtype)
    error = np.asarray(jax.jit(matmul)(a, b)) - a.astype(np.longdouble) @ b
    return bool((abs(error) <= 64 * np.finfo(dtype).eps * (abs(a) @ abs(b))).all())


def report(settings: dict[str, Any]) -> str:
    """Ends the process with an error if a true value lies outside its enclosure."""
    rng, dtype, total, failed = np.random.default_rng(0), jnp.zeros(()).dtype, 0, []
    ends = boxes(rng, settings["boxes"], dtype)
    for name in OPERATIONS:
        enclose = jax.vmap(lambda lo, hi, name=name: jg.enclose(lambda x: applied(name, x), lo, hi))
        found = list(checks(name, ends, *map(np.asarray, jax.jit(enclose)(*ends)), rng, settings["points"]))
        outside, total = [check for check in found if not check.holds], total + len(found)
        print(f"{name}: {len(outside)} of {len(found)} outside", *outside[:1], flush=True)
        failed += [name] * bool(outside)
    if failed := failed + ["matrix products"] * (not _product_holds(rng, dtype)):
        raise SystemExit(f"Do not rely on certificates from this device. Over budget in {dtype}: {', '.join(failed)}.")
    return harness.table([{"operations": len(OPERATIONS), "points": f"{total:,}", "outside": 0}])
