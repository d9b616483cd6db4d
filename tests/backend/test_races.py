"""On a GPU, two updates of one scatter that set the same place race. This watches every scatter of a solve."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import primitives

import jaxopt_global as jg
from experiments.benchmarks import families
from experiments.searches import random_problems as make
from experiments.searches import soundness
from jaxopt_global.backend.form import ACCELERATOR, in_form
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.rewrite import rewrite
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
        return insides.bind(eqn, [table, jnp.where(never, 0, indices), updates])

    def as_call(eqn, function):
        body = jax.make_jaxpr(function)(*(atom.aval for atom in eqn.invars))
        return eqn.replace(primitive=primitives.closed_call_p, params={"call_jaxpr": body})

    def watched_equation(eqn):
        if eqn.primitive.name == "solve":
            one = insides.as_function(eqn.params["operation"].traced_program)
            eqn = as_call(eqn, eqn.params["batch"].map(one))
        if eqn.primitive.name != "scatter" and not eqn.params.get("unique_indices") or eqn.primitive.name == "gather":
            return eqn.replace(params={name: watched(value) for name, value in eqn.params.items()})
        return as_call(eqn, lambda *operands: counted(eqn, *operands))

    def watched(value):
        if not insides.is_jaxpr(value):
            return tuple(map(watched, value)) if type(value) is tuple else value
        return rewrite(value, watched_equation)

    with in_form(ACCELERATOR):
        jax.block_until_ready(jax.jit(insides.as_function(watched(jax.make_jaxpr(function)(*args))))(*args))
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
