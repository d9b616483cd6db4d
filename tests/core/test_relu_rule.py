"""JAX's own rule for `relu` is known without tracing it, and no other rule passes for it."""

import jax
import jax.numpy as jnp

from jaxopt_global.core.function import trace
from jaxopt_global.jaxpr import digest


def test_only_the_rule_of_relu_is_spared_its_trace(monkeypatch):
    def with_slope(slope):
        own = jax.custom_jvp(jax.nn.relu.fun)
        own.defjvps(lambda dot, _, x: slope * dot)
        return trace(own, jnp.ones(3)).program

    programs = [with_slope(1.0), with_slope(2.0)]
    monkeypatch.setattr(digest, "traced_rule", None)
    programs += [trace(jax.nn.relu, jnp.ones(3)).program for _ in range(2)]
    assert len(set(programs)) == 3
