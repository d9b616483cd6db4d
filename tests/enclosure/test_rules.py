"""Every rule against mpmath, under `jit` and `vmap`, in both precisions."""

import operator

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax.scipy import special

import jaxopt_global as jg
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Graph
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.rules import RULES
from tests.support import optimised


def log_ndtr(x):
    return mp.nan if abs(x) > 1e8 else mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


SAME_NAME = "exp expm1 log log1p log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh floor ceil sign"
UNARY = {name: (getattr(jnp, name), getattr(mp, name)) for name in SAME_NAME.split()} | {
    "exp2": (jnp.exp2, lambda x: 2**x),
    "log2": (jnp.log2, lambda x: mp.log(x, 2)),
    "cbrt": (jnp.cbrt, lambda x: mp.sign(x) * mp.cbrt(abs(x))),
    "rsqrt": (jax.lax.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "erf": (special.erf, mp.erf),
    "erfc": (special.erfc, lambda x: mp.erfc(min(x, 1e3))),
    "erfinv": (special.erfinv, lambda x: mp.erfinv(x) if abs(x) < 1 else mp.nan),
    "gammaln": (special.gammaln, lambda x: mp.re(mp.loggamma(x))),
    "digamma": (special.digamma, lambda x: mp.digamma(x) if x > -1e3 else mp.nan),
    "log_ndtr": (special.log_ndtr, log_ndtr),
    "logistic": (jax.nn.sigmoid, lambda x: 1 / (1 + mp.exp(-x))),
    "softplus": (jax.nn.softplus, lambda x: mp.log1p(mp.exp(x))),
    "entr": (special.entr, lambda x: -x * mp.log(x) if x else x),
    "round": (jnp.round, mp.nint),
    "abs": (abs, abs),
    **{f"power {k}": (lambda x, k=k: x**k,) * 2 for k in (2, 3, 7, 40, -1, -2, 0.375, 2.5, -1.25)},
    "affine": (lambda x: 3 * x / 7 - 5,) * 2,
}
BINARY = {
    name: (getattr(operator, name),) * 2 for name in ("add", "sub", "mul", "truediv", "pow", "lt", "le", "eq")
} | {
    "max": (jnp.maximum, max),
    "min": (jnp.minimum, min),
    "atan2": (jnp.arctan2, mp.atan2),
    "hypot": (jnp.hypot, mp.hypot),
    "logaddexp": (jnp.logaddexp, lambda a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b)))),
    "where": (lambda a, b: jnp.where(a > 1, a * b, -b), lambda a, b: a * b if a > 1 else -b),
    "clip": (lambda a, b: jnp.clip(a, -1, b), lambda a, b: min(max(a, -1), b)),
    "sum": (lambda a, b: 3 * a - 5 * b + a * b + a * a - 7,) * 2,
}


def sample(rng, count, dtype):
    huge = np.log10(np.finfo(dtype).max)
    special_points = [
        0,
        1,
        -1,
        2,
        -3,
        0.5,
        np.pi / 2,
        np.pi,
        1 / np.e,
        26.5,
        9,
        88.6,
        -87,
        709.5,
        -708,
        1 + 1e-6,
        1 - 1e-6,
        -0.41,
    ]
    pools = [rng.uniform(-1, 1, count), rng.normal(0, 8, count), rng.choice(special_points, count)]
    pools.append(rng.choice([-1, 1], count) * 10 ** rng.uniform(1 - huge, huge / rng.choice([1.01, 8], count)))
    return np.choose(rng.integers(0, 4, count), pools).astype(dtype)


def exactly(function, *point):
    try:
        value = function(*(mp.mpf(float(x)) for x in point))
    except (ZeroDivisionError, OverflowError, ValueError):
        return None
    return None if isinstance(value, mp.mpc) or not mp.isfinite(value) else value


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_operation_encloses_the_true_value(dtype):
    rng, count = np.random.default_rng(0), 4200  # reductions change their behaviour from 4,096 on
    ends = np.sort([sample(rng, 2 * count, dtype).reshape(count, 2) for _ in range(2)], 0)
    ends[1, ::2] = ends[0, ::2]

    def everything(x):
        return {name: pair[0](x[0]) for name, pair in UNARY.items()} | {
            name: pair[0](*x) for name, pair in BINARY.items()
        }

    low, high = jax.tree.map(np.asarray, optimised(jax.vmap(lambda lo, hi: jg.enclose(everything, lo, hi)))(*ends))
    assert not any(np.isnan(end).any() or end.dtype != dtype for end in [*low.values(), *high.values()])
    with mp.workprec(2200 if dtype == np.float64 else 300):
        for name, (_, reference) in (UNARY | BINARY).items():
            for k in rng.choice(count, 150):
                point = np.clip(
                    np.where(rng.random(2) < 0.5, ends[rng.integers(2), k], sample(rng, 2, dtype)), *ends[:, k]
                )
                with mp.workprec(mp.mp.prec if name in ("add", "sub", "sum") else 200):
                    value = (
                        exactly(reference, *point[: 1 + (name in BINARY)])
                        if name != "pow" or abs(point[1]) < 1e4
                        else None
                    )
                    assert value is None or float(low[name][k]) <= value <= float(high[name][k]), (
                        name,
                        point,
                        ends[:, k],
                    )
    ordinary = (ends[0] == ends[1]).all(1) & ((ends[0] > 0.1) & (ends[0] < 0.9)).all(1)
    for name in low.keys() - {"round", "log_ndtr"}:
        assert np.median(high[name][ordinary] - low[name][ordinary]) < 4e3 * np.finfo(dtype).eps, name


def test_every_slope_matches_autodiff():
    graph = Graph()
    x, y = graph.variable(), graph.variable()
    consts = {"power": (5,), "real_power": (0.3,), "odd_root": (0.2,), "pow": (0,), "wave": (0.5,), "atan2": (0, 0)}
    consts["zeta"] = (3,)
    nodes = {}
    for op, rule in RULES.items():
        if (rule.slopes or rule.side) and op != "select":
            others = [y] * (op in ("mul", "pow", "logaddexp", "max", "min", "atan2"))
            nodes[op] = (x + (op == "acosh")).apply(op, *others, consts=consts.get(op, ()))
    calculus = Differentiator([x, y])
    tape = Tape([[x, y]], [[*calculus.hessian(node), calculus.gradient(node)] for node in nodes.values()])
    point = jnp.array([0.4, 0.7])
    found = jax.jit(tape.points)(point[:, None]).reshape(len(nodes), 6)

    def plain(v):
        values = [
            RULES[op].point(*map(jnp.float64, node.consts), v[0] + (op == "acosh"), *[v[1]] * (len(node.args) - 1))
            for op, node in nodes.items()
        ]
        return jnp.stack(values)

    expected = jnp.hstack([jax.jit(jax.hessian(plain))(point).reshape(-1, 4), jax.jit(jax.jacfwd(plain))(point)])
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-13)
