"""On a GPU, two updates of one scatter that set the same place race. This watches every scatter of a solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import ClosedJaxpr, primitives

import jaxopt_global as jg
from experiments.benchmarks import families
from experiments.searches import random_problems as make
from experiments.searches import soundness
from jaxopt_global.kernels import compat
from jaxopt_global.kernels.form import ACCELERATOR, in_form
from tests.each_class import CLASSES


def most_writes(function, *args):
    """Runs the function, and returns for each scatter that it took how often that wrote to its busiest place."""
    seen = []

    def note(count):
        seen.append(int(count))
        return np.zeros((), bool)

    def counted(eqn, table, indices, updates):
        options = {name: eqn.params[name] for name in ("dimension_numbers", "mode")}
        writes = lax.scatter_add(jnp.zeros(table.shape, int), indices, jnp.ones(updates.shape, int), **options)
        never = jax.pure_callback(note, jax.ShapeDtypeStruct((), bool), writes.max(initial=0))
        return compat.bind(eqn, [table, jnp.where(never, 0, indices), updates])

    def watched_equation(eqn):
        if eqn.primitive.name != "scatter" and not eqn.params.get("unique_indices") or eqn.primitive.name == "gather":
            return eqn.replace(params={name: watched(value) for name, value in eqn.params.items()})
        body = jax.make_jaxpr(lambda *operands: counted(eqn, *operands))(*(atom.aval for atom in eqn.invars))
        return eqn.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})

    def watched(value):
        if not compat.is_jaxpr(value):
            return tuple(map(watched, value)) if type(value) is tuple else value
        jaxpr, constants = compat.open_jaxpr(value)
        bare = jaxpr.replace(eqns=list(map(watched_equation, jaxpr.eqns)), debug_info=jaxpr.debug_info)
        return bare if jaxpr is value else ClosedJaxpr(bare, constants)

    with in_form(ACCELERATOR):
        jax.block_until_ready(jax.jit(compat.as_function(watched(jax.make_jaxpr(function)(*args))))(*args))
    return seen


def test_the_watch_sees_a_race_inside_a_loop():
    def writes(index):
        return lax.fori_loop(0, 2, lambda k, a: a.at[index * k].set(jnp.arange(3.0), mode="drop"), jnp.zeros(4))

    assert most_writes(writes, np.array([1, 9, 9])) == [3, 1]


def of_class(name):
    return jax.grad(lambda p: jax.vmap(CLASSES[name], (0, None))(p, 0.5).x.sum()), np.linspace(0, 1, 8)


def of_trial(maker, **options):
    trial = maker(rng := np.random.default_rng(1), **options)
    return jax.vmap(trial.solve), *soundness.instances(trial, rng, 16, np.float64, 60)


def separable_with_kinks(p):
    return jg.minimize(lambda x: jnp.abs(jnp.sin(3 * x[:2]) - p).sum() + jnp.cos(x[2] * x[3] + p), -2, np.full(4, 2.0))


RING = families.CONSTRAINED["camel on a ring"]
CASES = {
    "groups": lambda: (jax.vmap(families.wells(2).solve), families.wells(2).grid(32)),
    "constrained groups": lambda: (jax.vmap(functools.partial(RING.solve, max_steps=40)), RING.grid(24)),
    "separable, with kinks": lambda: (jax.vmap(separable_with_kinks), np.linspace(0, 1, 8)),
    "a full bundle": lambda: of_trial(make.nonsmooth_convex, solver=jg.Bundle(capacity=4)),
    "central cuts": lambda: of_trial(make.semi_infinite, solver=jg.CentralCuttingPlane()),
    **{name: lambda name=name: of_class(name) for name in ("semi-infinite", "fractional", "integer LP", "minimisers")},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_no_scatter_writes_twice_to_one_place(name):
    assert max(most_writes(*CASES[name]())) == 1
