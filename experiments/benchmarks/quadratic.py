"""LP and QP batches beside qpax, DAQP and HiGHS, and the Maros-Meszaros problems."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import cases, harness
from experiments.harness import duration, rounded


def random_qps(n: int, count: int) -> tuple[np.ndarray, ...]:
    """Feasible problems with n rows, of which about half are active."""
    rng = np.random.default_rng(n)
    factors, G, inside = rng.normal(size=(count, n, n)), rng.normal(size=(count, n, n)), rng.normal(size=(count, n, 1))
    P = factors @ factors.swapaxes(1, 2) / n + 0.1 * np.eye(n)
    return P, rng.normal(size=(count, n)), G, (G @ inside)[..., 0] + rng.uniform(0, 1, (count, n))


def condensed_mpc(count: int, horizon: int = 10) -> tuple[np.ndarray, ...]:
    """A double integrator with limits on force and speed. Only q and h vary with the first state."""
    step, push = np.array([[1, 0.2], [0, 1]]), np.array([0.02, 0.2])
    free = np.concatenate([np.linalg.matrix_power(step, k + 1) for k in range(horizon)])
    forced = np.concatenate(
        [
            np.stack([np.linalg.matrix_power(step, max(k - j, 0)) @ push * (j <= k) for j in range(horizon)], 1)
            for k in range(horizon)
        ]
    )
    states = np.random.default_rng(0).uniform([-3, -1], [3, 1], (count, 2)) @ free.T
    G = np.concatenate([np.eye(horizon), -np.eye(horizon), forced[1::2], -forced[1::2]])
    h = np.concatenate([np.ones((count, 2 * horizon)), 1 - states[:, 1::2], 1 + states[:, 1::2]], 1)
    return forced.T @ forced + 0.1 * np.eye(horizon), states @ forced, G, h


def by_qpax(P: Any, q: Any, G: Any, h: Any) -> Any:
    import qpax

    return qpax.solve_qp_primal(P, q, G[:0], h[:0], G, h, solver_tol=1e-8 if q.dtype == jnp.float64 else 1e-4)


def by_highs(
    c: np.ndarray, G: np.ndarray, h: np.ndarray, lower: Any, upper: Any, solver: Any
) -> tuple[float, np.ndarray]:
    solver.clearModel()
    (m, n), index = G.shape, np.arange(G.size, dtype=np.int32)
    solver.addVars(n, np.broadcast_to(lower, n).astype(float), np.broadcast_to(upper, n).astype(float))
    solver.changeColsCost(n, index[:n], c)
    solver.addRows(m, np.full(m, -np.inf), h, G.size, index[::n], index % n, G.ravel())
    solver.run()
    return solver.getObjectiveValue(), np.array(solver.getSolution().col_value)


def quiet_highs() -> Any:
    import highspy

    solver = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
        solver.setOptionValue(name, value)
    return solver


def dense(settings: dict[str, Any]) -> str:
    import daqp

    rows, count = [], settings["instances"]
    batches = {f"QP, n = {n}": random_qps(n, count if n <= 30 else count // 16) for n in settings["sizes"]} | {
        "MPC, shared P and G": condensed_mpc(count)
    }
    for name, data in batches.items():
        axes, size, on_device = [0 if data[0].ndim == 3 else None, 0] * 2, len(data[1]), list(map(jnp.asarray, data))
        ours, theirs = (harness.timed(jax.vmap(solve, axes), *on_device) for solve in (jg.solve_qp, by_qpax))
        single = [
            [np.ascontiguousarray(a if axis is None else a[k]) for a, axis in zip(data, axes)] for k in range(size)
        ]
        low, kinds = np.full(data[3].shape[1], -1e30), np.zeros(data[3].shape[1], np.int32)
        values, seconds = harness.looped(
            lambda k, single=single, low=low, kinds=kinds: daqp.solve(*single[k], low, kinds)[1], size
        )
        row = {
            "batch": name,
            "proved": harness.proved(ours.result),
            "first call": duration(ours.cold),
            "warm, each": duration(ours.warm / size),
        }
        row |= {
            "qpax": duration(theirs.warm / size),
            "over qpax": rounded(theirs.warm / ours.warm),
            "DAQP": duration(seconds),
        }
        row |= {
            "over DAQP": rounded(seconds * size / ours.warm),
            "difference": f"{np.abs(np.array(values) - ours.result.value).max():.0e}",
        }
        rows.append(harness.logged(row | {"break-even with DAQP": harness.break_even(ours, size, seconds)}))
    linear, highs = [], quiet_highs()
    for n in settings["sizes"]:
        data = random_qps(n, count if n <= 30 else count // 16)[1:]
        ours = harness.timed(jax.vmap(functools.partial(jg.solve_lp, lb=-5, ub=5)), *map(jnp.asarray, data))
        values, seconds = harness.looped(lambda k, data=data: by_highs(*(a[k] for a in data), -5, 5, highs)[0], 128)
        row = {"batch": f"LP, n = {n}", "proved": harness.proved(ours.result), "first call": duration(ours.cold)}
        row |= {
            "warm, each": duration(ours.warm / len(data[0])),
            "HiGHS": duration(seconds),
            "over HiGHS": rounded(seconds * len(data[0]) / ours.warm),
        }
        row |= {
            "difference": f"{np.abs(np.array(values) - ours.result.value[:128]).max():.0e}",
            "break-even": harness.break_even(ours, len(data[0]), seconds),
        }
        linear.append(harness.logged(row))
    return f"{harness.table(rows)}\n\n{harness.table(linear)}"


def disguised(data: dict[str, np.ndarray], seed: int) -> dict[str, np.ndarray]:
    """The same problem with its variables permuted, and each rescaled by up to 100 either way."""
    rng = np.random.default_rng(seed)
    order, unit = rng.permutation(len(data["q"])), 10 ** rng.uniform(-2, 2, len(data["q"]))
    changed = {name: data[name][..., order] * unit for name in "qGA"} | {
        name: data[name][order] / unit for name in ("lb", "ub")
    }
    return data | changed | {"P": data["P"][order][:, order] * unit * unit[:, None]}


def padded(data: dict[str, np.ndarray], n: int, m: int, p: int) -> dict[str, np.ndarray]:
    """With idle variables and empty rows added, so that problems of similar size share one compilation."""
    shapes = {"P": (n, n), "q": (n,), "G": (m, n), "h": (m,), "A": (p, n), "b": (p,), "lb": (n,), "ub": (n,)}
    larger = {
        name: np.pad(data[name], [(0, want - have) for want, have in zip(shape, data[name].shape)])
        for name, shape in shapes.items()
    }
    return larger | {"P": larger["P"] + np.diag(np.arange(n) >= len(data["q"]))}


def size_classes(
    problems: dict[str, tuple[dict[str, np.ndarray], float]], limits: list[int]
) -> dict[str, tuple[int, ...]]:
    """For each problem, the largest shape among those in its class."""
    shapes = {name: (len(data["q"]), len(data["h"]), len(data["b"])) for name, (data, _) in problems.items()}
    rank = {name: np.searchsorted(limits, sum(shape)) for name, shape in shapes.items()}
    return {name: tuple(np.max([shapes[other] for other in shapes if rank[other] == rank[name]], 0)) for name in shapes}


def maros_meszaros(settings: dict[str, Any]) -> str:
    problems = cases.quadratic_programs()
    shapes, rows = size_classes(problems, settings["size_classes"]), []
    columns = {
        "default": None,
        "default, disguised": None,
        "AdaptiveMethod": jg.AdaptiveMethod(),
        "SupportMethod": jg.SupportMethod(),
        "Wolfe": jg.Wolfe(),
    }
    solved = dict.fromkeys(columns, 0)
    for name, (data, optimum) in problems.items():
        row = {"problem": name, "n": len(data["q"]), "rows": len(data["h"]) + len(data["b"])}
        for column, solver in columns.items():
            given = padded(disguised(data, len(name)) if "disguised" in column else data, *shapes[name])
            solution = jg.solve_qp(**given, solver=solver, max_steps=settings["max_steps"])
            right = bool(solution.success & (abs(solution.value - optimum) <= 1e-6 * max(1, abs(optimum))))
            solved[column] += right
            row[column] = f"{int(solution.stats['steps'])}" + ("" if right else f" ({harness.status(solution)})")
        rows.append(harness.logged(row))
    counts = ", ".join(f"{column}: {count}" for column, count in solved.items())
    details = f"<details><summary>Steps on each problem</summary>\n\n{harness.table(rows)}\n\n</details>"
    return f"`OPTIMAL` and within 1e-6 of the reference, of {len(rows)}. {counts}.\n\n{details}"
