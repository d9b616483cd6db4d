"""Independent references and common checks."""

import dataclasses
import functools
import itertools
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxopt_global as jg

optimised = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3})


def python(code, *args, stderr=None, **environment):
    """Starts that code in a process of its own, in float64."""
    prelude = (
        "import os, signal, sys, jax, numpy as np, jaxopt_global as jg; jax.config.update('jax_enable_x64', True)\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"  # a job in the background would ignore it
    )
    return subprocess.Popen(
        [sys.executable, "-c", prelude + code, *map(str, args)],
        cwd=Path(__file__).parents[1],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


def names(solutions):
    return [jg.Status(int(code)).name for code in np.ravel(solutions.status)]


def assert_proved(solutions, optimum, tolerance=2e-6):
    """An optimum of `inf` stands for an infeasible problem."""
    optimum = np.broadcast_to(optimum, solutions.value.shape)
    assert names(solutions) == ["INFEASIBLE" if value == np.inf else "OPTIMAL" for value in optimum.ravel()]
    np.testing.assert_allclose(solutions.value, optimum, rtol=tolerance, atol=tolerance)
    assert np.all(solutions.bound <= optimum + 1e-3 * tolerance * (1 + np.abs(optimum)))


def lanes(solutions, rows):
    return jax.tree.map(lambda leaf: leaf[rows], solutions)


def grid(lower, upper, count):
    """Points as columns."""
    return np.stack(np.meshgrid(*map(np.linspace, lower, upper, [count] * len(lower)))).reshape(len(lower), -1)


def enumerate_vertices(G, h):
    bases = (list(rows) for rows in itertools.combinations(range(len(h)), G.shape[1]))
    points = [np.linalg.solve(G[rows], h[rows]) for rows in bases if abs(np.linalg.det(G[rows])) > 1e-9]
    return np.unique(np.round([x for x in points if (G @ x <= h + 1e-9).all()], 11), axis=0).reshape(-1, G.shape[1])


def random_polytope(rng, n, rows):
    """Inside the box [0, 2]^n, whose sides are not among the rows. Small whole numbers make vertices degenerate."""
    if rng.random() < 0.5:
        return rng.integers(-2, 3, (rows, n)).astype(float), rng.integers(-1, 5, rows).astype(float)
    G = rng.normal(size=(rows, n))
    return G, G.sum(1) + rng.uniform(-0.2, 1, rows)


def vertices_in_box(G, h):
    n = G.shape[1]
    return enumerate_vertices(np.vstack([G, np.eye(n), -np.eye(n)]), np.concatenate([h, np.full(n, 2.0), np.zeros(n)]))


def stacked(rows):
    return [np.array(column, float) for column in zip(*rows)]


def unpolished(solver):
    """It returns its own point, so that Newton's method cannot hide its faults."""
    return dataclasses.replace(solver, polish=False)
