"""Every rule against mpmath, under `jit` and `vmap`, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxopt_global as jg
from experiments.accelerators import rounding
from jaxopt_global.enclosure import special
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.nodes import Graph
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.rules import RULES
from tests.support import optimised


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_operation_encloses_the_true_value(dtype):
    rng = np.random.default_rng(0)
    ends = rounding.boxes(rng, 4200, dtype)  # reductions change their behaviour from 4,096 on

    def everything(x):
        return {name: rounding.applied(name, x) for name in rounding.OPERATIONS}

    low, high = jax.tree.map(np.asarray, optimised(jax.vmap(lambda lo, hi: jg.enclose(everything, lo, hi)))(*ends))
    assert not any(np.isnan(end).any() or end.dtype != dtype for end in [*low.values(), *high.values()])
    for name in rounding.OPERATIONS:
        assert [
            check for check in rounding.checks(name, ends, low[name], high[name], rng, 150) if not check.holds
        ] == []
    ordinary = (ends[0] == ends[1]).all(1) & ((ends[0] > 0.1) & (ends[0] < 0.9)).all(1)
    for name in low.keys() - {"round", "log_ndtr", "long sum"}:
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


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("error", [1e-3, -0.5, np.nan])
def test_the_inverse_error_function_is_enclosed_however_wrong_the_devices_own_is(dtype, error, monkeypatch):
    true = jax.lax.erf_inv
    monkeypatch.setattr(jax.lax, "erf_inv", lambda x: true(x) * (1 + error))
    x = np.concatenate([np.linspace(-1, 1, 41), 1 - np.finfo(dtype).eps ** np.linspace(0.1, 1, 9), [1e-30]]).astype(
        dtype
    )
    low, high = special.erf_inv(Interval(jnp.asarray(x), jnp.asarray(x)))
    exact = scipy.special.erfinv(x.astype(float))
    assert (low <= exact).all() and (exact <= high).all()
