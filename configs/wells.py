"""Example problems for `jaxopt-global sweep`. Each takes its parameters by name and returns one solution."""

import jax.numpy as jnp
from jax import Array

import jaxopt_global as jg


def tilted_wells(tilt_x: Array, tilt_y: Array) -> jg.Solution:
    """The deepest of four rippled wells. It jumps from one to another as the tilt changes."""

    def energy(x: Array) -> Array:
        return jnp.sum((x**2 - 1) ** 2) + tilt_x * x[0] + tilt_y * x[1] + 0.3 * jnp.sin(5 * x[0] * x[1])

    return jg.minimize(energy, [-2, -2], [2, 2])


def wells_on_a_ring(tilt_x: Array, tilt_y: Array, radius: Array) -> jg.Solution:
    """The same wells, reachable only along a circle."""
    return jg.minimize(
        lambda x: jnp.sum((x**2 - 1) ** 2) + tilt_x * x[0] + tilt_y * x[1],
        [-2, -2],
        [2, 2],
        eq=lambda x: x @ x - radius**2,
    )
