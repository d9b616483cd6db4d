"""One small problem of each class, for tests that need a process with its own devices or flags."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxopt_global as jg


def bowl(p, c):
    """It closes over its data, and has a loop and a custom rule. Its minimiser is `p - c / 2`."""
    return lambda x: jax.lax.fori_loop(0, 1, lambda _, s: s - p, x) ** 2 + c * x + 0 * jnp.logaddexp(x, p)


CLASSES = {
    "box": lambda p, c, **more: jg.minimize(bowl(p, c), -3.0, 3.0, **more),
    "constrained": lambda p, c, **more: jg.minimize(
        lambda x, p: bowl(p, c)(x), -3.0, 3, args=(p,), ineq=lambda x, p: x * x - 4, **more
    ),
    "LP": lambda p, c, **more: jg.solve_lp([1.0], G=[[-1]], h=[c / 2 - p], **more),
    "QP": lambda p, c, **more: jg.solve_qp([[2.0]], [c - 2 * p], lb=-3, ub=3, **more),
    "convex": lambda p, c, **more: jg.minimize_convex(bowl(p, c), -3.0, 3.0, **more),
    "semi-infinite": lambda p, c, **more: jg.minimize_semi_infinite(
        bowl(p, c), lambda x, t: x * t - 2 - p, -3.0, 3, 0, 1, **more
    ),
    "fractional": lambda p, c, **more: jg.minimize_fractional(bowl(p, c), lambda x: 2.0, -3.0, 3.0, **more),
    "concave": lambda p, c, **more: jg.minimize_concave(lambda x: -((x - 3) ** 2), p - c / 2, 3.0, **more),
    "DC": lambda p, c, **more: jg.minimize_dc(
        lambda x: 2 * (x - p) ** 2, lambda x: (x - p) ** 2 - c * x, -3.0, 3.0, **more
    ),
    "reverse-convex": lambda p, c, **more: jg.minimize_reverse_convex(
        jnp.sum, lambda x: (x + 2) ** 2 - (p - c / 2 + 2) ** 2, -2.0, 3, **more
    ),
    "integer": lambda p, c, **more: jg.minimize(
        lambda x: bowl(p, c)(x[0]) + (x[1] - 0.3) ** 2, -3.0, [3, 3], integrality=[False, True], **more
    ),
    "integer LP": lambda p, c, **more: jg.solve_lp(
        [1.0, 1], [[-1, 0]], [c / 2 - p], lb=[-3, -0.5], integrality=[False, True], **more
    ),
    "roots": lambda p, c, **more: jg.find_roots(lambda x: x - p + c / 2, -3.0, 3.0, most=1, **more),
    "minimisers": lambda p, c, **more: jg.find_minimizers(bowl(p, c), -3.0, 3.0, most=1, **more),
}
WAYS = ["sharded", "in_shardings", "explicit", "explicit, with no context", "shard_map", "partly manual", "plain"]


def check(name, way):
    """Eight lanes with their own `p` and a shared `c`: the solutions, and the gradients in both."""
    p, rows, solve = np.linspace(0, 1, 8), PartitionSpec("rows"), jax.vmap(CLASSES[name], (0, None))
    kind = AxisType.Explicit if way.startswith("explicit") else AxisType.Auto
    mesh = jax.make_mesh((1, 1) if way == "plain" else (2, 2), ("rows", "others"), (kind, kind))
    if way in ("shard_map", "partly manual"):
        manual = {"rows"} if way == "partly manual" else set(mesh.axis_names)
        solve = jax.shard_map(solve, mesh=mesh, in_specs=(rows, PartitionSpec()), out_specs=rows, axis_names=manual)

    def total(p, c):
        found = solve(p, c)
        return found.x.sum(), found

    options = {"in_shardings": (NamedSharding(mesh, rows), None)} if way == "in_shardings" else {}
    given = p if way in ("in_shardings", "plain") else jax.device_put(p, NamedSharding(mesh, rows))
    with jax.set_mesh(mesh) if way == "explicit" else contextlib.nullcontext():
        (by_p, by_c), found = jax.jit(jax.grad(total, (0, 1), has_aux=True), **options)(given, 0.5)
    assert np.all(np.asarray(found.status) == jg.Status.OPTIMAL), (name, way, found)
    np.testing.assert_allclose(
        [np.reshape(found.x, (8, -1)).sum(1), by_p], [p - 0.25, np.ones(8)], atol=1e-6, err_msg=f"{name}, {way}"
    )
    np.testing.assert_allclose(found[5].x.sum(), p[5] - 0.25, atol=1e-6)
    np.testing.assert_allclose(by_c, -4, atol=1e-5, err_msg=f"{name}, {way}")
