"""Random programs made of the calls that JAX users write. The table owes nothing to the package's own rules.

A program maps a vector x of `SIZE` entries and a dict of data to an array.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

SIZE = 3


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def same(x: Any, k: float) -> Any:
    """The identity, with a slope of `k` according to its derivative rule."""
    return x


same.defjvp(lambda k, primals, tangents: (primals[0], k * tangents[0]))


def _named(library: Any, names: str) -> dict[str, Callable[..., Any]]:
    return {name: getattr(library, name) for name in names.split()}


def _through(dtype: Any, operation: Callable[[Any], Any], scale: float = 1) -> Callable[[Any], Any]:
    return lambda a: operation((scale * a).astype(dtype)).astype(a.dtype)


UNARY: dict[str, Callable[..., Any]] = {
    **_named(jnp, "exp expm1 exp2 log log2 log10 log1p sqrt cbrt square reciprocal negative abs sign sinc deg2rad"),
    **_named(jnp, "sin cos tan arcsin arccos arctan sinh cosh tanh arcsinh arccosh arctanh floor ceil round trunc"),
    **_named(jnp, "sum prod max min mean std var median ptp cumsum cumprod sort flip nansum nanmax nanmin nanmean"),
    **_named(jnp, "isnan isinf isfinite signbit any all count_nonzero logical_not gradient trapezoid nancumsum"),
    **_named(lax, "rsqrt round cummax cummin cumlogsumexp stop_gradient"),
    **_named(jax.nn, "relu relu6 elu celu selu gelu silu softplus sigmoid log_sigmoid soft_sign mish hard_tanh"),
    **_named(jax.nn, "leaky_relu hard_sigmoid hard_silu squareplus sparse_plus softmax log_softmax standardize"),
    **_named(special, "erf erfc expit logit entr logsumexp ndtr"),
    "norm": jnp.linalg.norm,
    "norm.pdf": stats.norm.pdf,
    "laplace.logpdf": stats.laplace.logpdf,
    "expon.logpdf": stats.expon.logpdf,
    "nan_to_num": lambda a: jnp.nan_to_num(a, nan=-7, posinf=9, neginf=-9),
    "guarded": lambda a: jnp.where(a < 1, 1, -1),
    "times zero": lambda a: 0.0 * a,
    "less itself": lambda a: a - a,
    "over itself": lambda a: a / a,
    "times its log": lambda a: a * jnp.log(a),
    "half a tie": lambda a: jnp.round(0.5 - jnp.floor(a)),
    "cancelling": lambda a: jnp.sqrt(2 - 2 * jnp.cos(a / 4096)) * 4096,
    "own rule": lambda a: same(a, 4.0),
    **{f"** {k}": lambda a, k=k: a**k for k in (0, 0.0, 2, 3, -1, -2, 0.5, 1.5, -0.25, 2.0)},
    "1 **": lambda a: 1.0**a,
    "apply": lambda a: a.at[0].apply(jnp.exp),
    "apply twice": lambda a: a.at[np.array([1, 1])].apply(jnp.sin),
    "fill": lambda a: a.at[np.array([2, 5, -1])].get(mode="fill"),
    "reduce": lambda a: lax.reduce(a, np.array(1, a.dtype), lambda u, v: u * v + u + v, (0,)),
    "reduce_precision": lambda a: lax.reduce_precision(a, 5, 3),
    "booleans @": lambda a: (a > 0) @ (a > -1),
    "booleans at": lambda a: (a > 0).at[np.array([0, 0, 1])].max(a > -1),
    "counted": lambda a: jnp.sum(a > 0) == 2,
    "scan": lambda a: lax.scan(lambda c, v: (jnp.maximum(c, v) / 2, c), a[0], a)[1],
    "int32 squared": _through(np.int32, jnp.square, 3e4),
    "int8": _through(np.int8, lambda n: 3 * n - 1, 20),
    "uint8": _through(np.uint8, lambda n: n - 2),
    "int32 // 2": _through(np.int32, lambda n: n // 2),
    "bool": _through(bool, lambda b: b ^ b[::-1]),
    **{name: _through(name, lambda v: v, 1.1) for name in ("float32", "float16", "bfloat16")},
}
BINARY: dict[str, Callable[..., Any]] = {
    **_named(jnp, "add subtract multiply divide power maximum minimum fmax fmin arctan2 hypot logaddexp logaddexp2"),
    **_named(jnp, "less less_equal equal not_equal remainder fmod floor_divide heaviside copysign dot cross isclose"),
    **_named(special, "xlogy xlog1py rel_entr kl_div"),
    "where": lambda a, b: jnp.where(a > b, a, b),
    "where <=": lambda a, b: jnp.where(a <= b, b + 1, a),
    "clip": lambda a, b: jnp.clip(a, -1, b),
    "clamp": lambda a, b: lax.clamp(b, a, b + 1),
    "cond": lambda a, b: lax.cond(a[0] > b[1], lambda: a, lambda: 2 * b),
    "switch": lambda a, b: lax.switch(b[0].astype(np.int32), [jnp.sin, jnp.negative, jnp.abs], a),
    **{
        f"at.{how}": lambda a, b, how=how: getattr(a.at[np.array([2, 0, 7])], how)(b)
        for how in ("set", "add", "multiply", "min", "max")
    },
}
LEAVES: dict[str, Callable[..., Any]] = {
    "x": lambda x, data: x,
    "x reversed": lambda x, data: x[::-1],
    "x rolled": lambda x, data: jnp.roll(x, 1),
    "x - wide": lambda x, data: x - data["wide"],
    "x * own": lambda x, data: x * data["own"],
    "x + own": lambda x, data: x + data["own"],
    "x + whole": lambda x, data: x + data["whole"],
    "x masked": lambda x, data: jnp.where(data["mask"], x, -jnp.inf),
    "x * count": lambda x, data: x * jnp.sum(jnp.arange(11) * 0.1 <= 0.5),
    "own": lambda x, data: data["own"],
    "literals": lambda x, data: jnp.array([0, 1, -0.5], x.dtype),
}


class Program(NamedTuple):
    text: str
    call: Callable[..., Any]
    computes_data: bool = False  # some call in it acts on data alone

    @property
    def varies(self) -> bool:
        return re.search(r"(^|\(|, )x\b", self.text) is not None


def pick(rng: np.random.Generator, table: dict[str, Any]) -> tuple[str, Any]:
    return list(table.items())[rng.integers(len(table))]


def applied(name: str, operation: Callable[..., Any], *operands: Program) -> Program:
    """Its result is again a vector of floats."""

    def call(x: Any, data: Any) -> Any:
        arrays = [operand.call(x, data) for operand in operands]
        result = operation(*(a.astype(jnp.result_type(*arrays)) for a in arrays))
        return jnp.broadcast_to(result if jnp.issubdtype(result.dtype, jnp.floating) else result.astype(x.dtype), SIZE)

    on_data = any(operand.computes_data for operand in operands) or not any(operand.varies for operand in operands)
    return Program(f"{name}({', '.join(operand.text for operand in operands)})", call, on_data)


def random_program(rng: np.random.Generator, depth: int) -> Program:
    if depth == 0:
        return Program(*pick(rng, LEAVES))
    if rng.random() < 0.65:
        return applied(*pick(rng, UNARY), random_program(rng, depth - 1))
    return applied(*pick(rng, BINARY), random_program(rng, depth - 1), random_program(rng, rng.integers(depth)))


def every_call(rng: np.random.Generator) -> list[Program]:
    """Each call of the tables once. Half get operands that may be NaN, and half have their NaN caught."""

    def operand() -> Program:
        leaf = Program(*pick(rng, {name: call for name, call in LEAVES.items() if name.startswith("x")}))
        return applied(*pick(rng, _named(jnp, "log sqrt arcsin")), leaf) if rng.random() < 0.5 else leaf

    calls = [applied(name, call, operand()) for name, call in UNARY.items()]
    calls += [applied(name, call, operand(), operand()) for name, call in BINARY.items()]
    return [guarded(rng, call) for call in calls]


def guarded(rng: np.random.Generator, program: Program) -> Program:
    guard = rng.choice(["nan_to_num", "guarded", "", ""])
    return applied(guard, UNARY[guard], program) if guard else program


def awkward(rng: np.random.Generator, shape: tuple[int, ...], infinite: float) -> np.ndarray:
    """Zeros, small halves that tie, ordinary numbers, and that share of infinities."""
    pools = [np.zeros(shape), rng.integers(-4, 5, shape) / 2, rng.integers(-4, 5, shape) / 2, rng.normal(size=shape)]
    numbers = np.choose(rng.integers(4, size=shape), pools)
    return np.where(rng.random(shape) < infinite, rng.choice([-np.inf, np.inf], shape), numbers)


def random_instances(rng: np.random.Generator, count: int, dtype: Any, infinite_sides: float = 0.05) -> tuple[Any, ...]:
    """Boxes and data. Some sides have no width, and some boxes lie far out, where float32 cannot hold the wide data."""
    shape = count, SIZE
    lower, upper = np.sort(awkward(rng, (2, *shape), 0), 0)
    upper = np.where(rng.random(shape) < 0.3, lower, upper)
    far = np.where(rng.random((count, 1)) < 0.05, 1e8, 0)
    lower, upper = (
        np.where(rng.random(shape) < infinite_sides, s * np.inf, a + far) for s, a in ((-1, lower), (1, upper))
    )
    data = {
        "own": awkward(rng, shape, 0.1).astype(dtype),
        "wide": awkward(rng, shape, 0.05) + far,
        "whole": rng.integers(-2, 3, shape, np.int32),
        "mask": rng.random(shape) < 0.8,
    }
    return lower.astype(dtype), upper.astype(dtype), data


def points_in(rng: np.random.Generator, lower: np.ndarray, upper: np.ndarray, count: int) -> np.ndarray:
    """For each box: its two extreme corners, then mixtures of ends, zeros, ties and random numbers."""
    shape, (lower, upper) = (count, *lower.shape), np.broadcast_arrays(lower, upper)
    with np.errstate(invalid="ignore"):
        inside = np.nan_to_num(lower + rng.random(shape) * (upper - lower), nan=0.3, posinf=5.7, neginf=-5.7)
    mixed = np.choose(rng.integers(5, size=shape), [lower, upper, awkward(rng, shape, 0), inside, inside])
    return np.clip(np.concatenate([[lower, upper], mixed[2:]]).astype(lower.dtype), lower, upper).swapaxes(0, 1)
