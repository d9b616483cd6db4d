"""No product that a proof or a reported value reads may run in TF32, which a GPU uses unless told otherwise."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxopt_global as jg
from experiments.accelerators import products
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.core.function import trace

A, B = np.random.default_rng(0).normal(size=(2, 3, 2)).astype(np.float32)
BOX = np.full(2, -1, np.float32), np.full(2, 1, np.float32)


def precisions(function, *args):
    """Returns those of all the products in the program for a GPU."""
    with in_form(ACCELERATOR), jax.enable_x64(False):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution)\b.*", text)
    return {tuple(re.findall("DEFAULT|HIGHEST|HIGH", line)) for line in lines}


@jax.custom_jvp
def with_forward_rule(x):
    return A @ x


@jax.custom_vjp
def with_backward_rule(x):
    return A @ x


with_forward_rule.defjvp(lambda xs, dots: (A @ xs[0], A @ dots[0]))
with_backward_rule.defvjp(lambda x: (A @ x, None), lambda _, weights: (weights @ A,))

PROGRAMS = {
    "data alone": lambda x: (B @ jnp.ones(2)) * x[0],
    "a lower level": lambda x: jnp.dot(A, x, precision="high") + jnp.dot(B, x, precision="default"),
    "jit": jax.jit(lambda x: A @ x),
    "scan": lambda x: lax.fori_loop(0, 3, lambda _, y: A[:2] @ y, x),
    "cond": lambda x: lax.cond(x[0] > 0, lambda: A @ x, lambda: B @ x),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(A @ x)),
    "convolution": lambda x: jnp.convolve(A.ravel(), x),
    "linear solve": lambda x: lax.custom_linear_solve(lambda y: A[:2] @ y, x, lambda _, b: B[:2] @ b, symmetric=True),
    "custom_jvp": with_forward_rule,
    "custom_vjp": with_backward_rule,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_traced_function_and_its_gradient_have_full_precision(name):
    def value_and_slope(x):
        with jax.default_matmul_precision("tensorfloat32"):
            return jax.value_and_grad(trace(lambda x: PROGRAMS[name](x).sum(), x))(x)

    assert precisions(value_and_slope, BOX[0]) == {("HIGHEST", "HIGHEST")}
    np.testing.assert_allclose(value_and_slope(BOX[0])[1], jax.grad(lambda x: PROGRAMS[name](x).sum())(BOX[0]), 1e-6)


def misfit(x, p):
    return jnp.sum((jnp.sin(A @ x) - B @ p) ** 2)


def bowl(x, p):
    return jnp.sum((A @ x - B @ p) ** 2)


SOLVES = {
    "minimize": lambda p: jg.minimize(misfit, *BOX, args=(p,)),
    "Taylor models": lambda p: jg.minimize(misfit, *BOX, args=(p,), ineq=bowl, solver=jg.BranchAndBound(degree=2)),
    "constrained": lambda p: jg.maximize(misfit, *BOX, args=(p,), ineq=lambda x, p: A @ x - B @ p),
    "QP": lambda p: jg.solve_qp(np.eye(2, dtype=np.float32), p, A, B[:, 0]),
    "convex": lambda p: jg.minimize_convex(bowl, *BOX, args=(p,)),
    "semi-infinite": lambda p: jg.minimize_semi_infinite(bowl, lambda x, t, p: t @ (x - p), *BOX, *BOX, args=(p,)),
    "fractional": lambda p: jg.minimize_fractional(bowl, lambda x, p: 9 + p @ x, *BOX, args=(p,)),
    "roots": lambda p: jg.find_roots(lambda x: jnp.sin(A[:2] @ x) - B[:2] @ p, *BOX),
    "bilinear": lambda p: jg.reductions.bilinear(p, p, A[:2], BOX, BOX).solve(),
}


@pytest.mark.parametrize(
    "name", [name if name == "minimize" else pytest.param(name, marks=pytest.mark.slow) for name in SOLVES]
)
def test_a_whole_solve_has_full_precision(name):
    def loss(params):
        found = jax.vmap(SOLVES[name])(params)
        return sum(leaf.sum() for leaf in jax.tree.leaves((found.x, found.value)))

    assert precisions(jax.value_and_grad(loss), A) == {("HIGHEST", "HIGHEST")}


@pytest.mark.parametrize(
    "name", [n if "model" not in n else pytest.param(n, marks=pytest.mark.slow) for n in products.CHECKS]
)
@pytest.mark.parametrize("x64", [True, False])
def test_products_keep_to_their_budgets(name, x64):
    with jax.enable_x64(x64):
        assert products.CHECKS[name](np.random.default_rng(0))
