"""The ACAS Xu networks of Katz et al. (2017) with their first four properties, from the outside problem sets."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from experiments.cases import FOLDER

FILE = FOLDER / "acas_xu" / "networks.npz"
HIGHEST_SCORE = 3.991125645861615

Layers = list[tuple[Array, Array]]


class Case(NamedTuple):
    network: str
    number: int  # of the property
    layers: Layers
    lower: np.ndarray
    upper: np.ndarray
    holds: bool


def scores(x: Array, layers: Layers) -> Array:
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights + bias)
    return x @ layers[-1][0] + layers[-1][1]


def margin(number: int) -> Callable[[Array, Layers], Array]:
    """Returns the function that a property holds to be positive."""

    def of_input(x: Array, layers: Layers) -> Array:
        y = scores(x, layers)
        return HIGHEST_SCORE - y[0] if number == 1 else y[1:].max() - y[0] if number == 2 else y[0] - y[1:].min()

    return of_input


def cases() -> Iterator[Case]:
    data: Any = dict(np.load(FILE))
    for p in range(4):
        for k, name in enumerate(data["names"]):
            layers = [(jnp.array(data[f"w{j}"][k], float), jnp.array(data[f"b{j}"][k], float)) for j in range(7)]
            yield Case(str(name), p + 1, layers, data["lower"][p], data["upper"][p], bool(data["holds"][k, p]))
