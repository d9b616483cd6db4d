"""All the steady states of a reactor and all the poses of an arm, beside one root by `minimize` and Newton's method."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness

LINKS = np.array([1.0, 0.8, 0.5])


class System(NamedTuple):
    residuals: Callable[[Any, Any], Any]
    lower: np.ndarray
    upper: np.ndarray
    least: list[float]  # of the parameters
    most: list[float]
    is_periodic: bool = True


def reactor(x: Any, p: Any) -> Any:
    """The cooled tank of Uppal, Ray and Poore (1974): conversion and temperature, by Damköhler number and heat."""
    rate = p[0] * (1 - x[0]) * jnp.exp(x[1] / (1 + x[1] / 20))
    return jnp.array([rate - x[0], p[1] * rate - 1.3 * x[1]])


def planar_arm(angles: Any, hand: Any) -> Any:
    """The hand has a place and a direction."""
    turned = jnp.cumsum(angles)
    return jnp.array([LINKS @ jnp.cos(turned) - hand[0], LINKS @ jnp.sin(turned) - hand[1], turned[2] - hand[2]])


def spatial_arm(angles: Any, hand: Any) -> Any:
    """The first link stands upright and turns about itself."""
    lifted = jnp.cumsum(angles[1:])
    reach, height = LINKS[1:] @ jnp.cos(lifted), LINKS[0] + LINKS[1:] @ jnp.sin(lifted)
    return jnp.array([reach * jnp.cos(angles[0]), reach * jnp.sin(angles[0]), height]) - hand


_TURN = np.full(3, -np.pi), np.full(3, np.pi)
SYSTEMS = {
    "stirred reactor": System(reactor, np.zeros(2), np.array([1.0, 16.0]), [0.005, 6], [0.1, 16], False),
    "planar arm": System(planar_arm, *_TURN, [-1.5, -1.5, -1], [1.5, 1.5, 1]),
    "spatial arm": System(spatial_arm, *_TURN, [-0.8, -0.8, 0.2], [0.8, 0.8, 1.8]),
}


def by_newton(system: System, starts: np.ndarray, steps: int, p: Any) -> Any:
    """Where each start ends. Angles wrap around, and other variables are clipped to the box."""

    def step(_: Any, x: Any) -> Any:
        following = x - inverse(jax.jacfwd(system.residuals)(x, p)) @ system.residuals(x, p)
        wrapped = system.lower + (following - system.lower) % (system.upper - system.lower)
        return wrapped if system.is_periodic else jnp.clip(following, system.lower, system.upper)

    return jax.vmap(lambda x: jax.lax.fori_loop(0, steps, step, x))(starts)


def inverse(matrix: Any) -> Any:
    """By cofactors, which is much faster in a batch than LAPACK."""
    if len(matrix) == 2:
        cofactors = jnp.array([[matrix[1, 1], -matrix[1, 0]], [-matrix[0, 1], matrix[0, 0]]])
    else:
        cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    return cofactors.T / (matrix[0] @ cofactors[0])


def _row(name: str, system: System, settings: dict[str, Any]) -> dict[str, Any]:
    rng, count, (residuals, *box) = np.random.default_rng(0), settings["instances"], system[:3]
    params = rng.uniform(system.least, system.most, (count, len(system.least)))
    roots = harness.timed(jax.vmap(lambda p: jg.find_roots(residuals, *box, args=(p,))), params)
    one = harness.timed(jax.vmap(lambda p: jg.minimize(lambda x: jnp.sum(residuals(x, p) ** 2), *box)), params)
    starts = rng.uniform(*box, (settings["starts"], len(box[0])))
    newton = harness.timed(jax.vmap(functools.partial(by_newton, system, starts, settings["newton_steps"])), params)
    found = roots.result
    is_reached = (np.abs(np.asarray(found.x)[:, :, None] - np.asarray(newton.result)[:, None]).max(-1) < 1e-6).any(-1)
    return {
        "system": name,
        "complete": f"{found.success.sum()}/{count}",
        "unique roots": f"{found.unique.sum():,} of {found.found.sum():,}",
        "nodes": harness.rounded(found.stats["steps"].mean()),
        "first call": harness.duration(roots.cold),
        "warm, each": harness.duration(roots.warm / count),
        "`minimize`, each": harness.duration(one.warm / count),
        "ratio": harness.rounded(roots.warm / one.warm),
        "Newton, each": harness.duration(newton.warm / count),
        "Newton misses a root": f"{(found.found & ~is_reached).any(1).mean():.1%}",
    }


def _draw_reactor() -> None:
    numbers, (_, *box) = np.linspace(0.002, 0.08, 400), SYSTEMS["stirred reactor"][:3]
    states = jg.sweep(lambda number: jg.find_roots(reactor, *box, args=([number, 12.0],)), numbers)
    jg.plot.sweep({"Damköhler number": numbers}, states).savefig(harness.ROOT / "docs/images/reactor.png", dpi=100)


def report(settings: dict[str, Any]) -> str:
    _draw_reactor()
    return harness.table([harness.logged(_row(name, system, settings)) for name, system in SYSTEMS.items()])
