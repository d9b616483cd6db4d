"""Programs as JAX users write them, on seeded synthetic data. Each returns (fun, lower, upper, keywords).

They need float64.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy import linalg, special, stats

Case = tuple[Callable[..., Array], np.ndarray, np.ndarray, dict[str, Any]]


def landscape(x: Array) -> Array:
    ripples = jnp.sin(3 * x[..., 0]) * jnp.cos(2 * x[..., 1]) + 0.3 * jnp.sin(4 * x[..., -1])
    return ripples + 0.5 * jnp.sum((x - 0.2) ** 2, -1)


def network(
    seed: int = 0, sizes: tuple[int, ...] = (4, 64, 64, 1), activation: Callable[..., Array] = jnp.tanh
) -> Case:
    """A trained surrogate, minimised over its input."""
    rng = np.random.default_rng(seed)
    layers = [(rng.uniform(-1, 1, (a, b)) / a**0.5, rng.uniform(-1, 1, b) / a**0.5) for a, b in zip(sizes, sizes[1:])]
    points, adam = rng.uniform(-1, 1, (512, sizes[0])), optax.adam(1e-2)

    def predict(x: Array, layers: Any) -> Array:
        for weights, bias in layers[:-1]:
            x = activation(x @ weights + bias)
        return (x @ layers[-1][0] + layers[-1][1])[..., 0]

    def train(_: Any, carry: Any) -> Any:
        slope = jax.grad(lambda layers: jnp.mean((predict(points, layers) - landscape(points)) ** 2))(carry[0])
        update, memory = adam.update(slope, carry[1])
        return optax.apply_updates(carry[0], update), memory

    layers, _ = jax.lax.fori_loop(0, 1000, train, (layers, adam.init(layers)))
    return predict, -np.ones(sizes[0]), np.ones(sizes[0]), {"args": (layers,)}


def relu_network(seed: int = 0) -> Case:
    return network(seed, activation=jax.nn.relu)


def network_margin(seed: int = 0, inputs: int = 5, count: int = 8) -> tuple[Callable[..., Array], float, Array]:
    """Returns the margin of a trained classifier as a function of a change and a centre, a radius, and some centres."""
    import flax.linen as nn

    net = nn.Sequential([*(part for _ in range(6) for part in (nn.Dense(50), nn.relu)), nn.Dense(5)])
    rng, adam = np.random.default_rng(seed), optax.adam(3e-3)
    points = rng.uniform(-1, 1, (512, inputs))
    labels = np.sin(points @ rng.normal(size=(inputs, 5))).argmax(1)

    def loss(weights: Any) -> Array:
        return optax.softmax_cross_entropy_with_integer_labels(net.apply(weights, points), labels).mean()

    def train(_: Any, carry: Any) -> Any:
        update, memory = adam.update(jax.grad(loss)(carry[0]), carry[1])
        return optax.apply_updates(carry[0], update), memory

    weights = net.init(jax.random.key(seed), points[0])
    weights, _ = jax.lax.fori_loop(0, 150, train, (weights, adam.init(weights)))

    def margin(change: Array, centre: Array) -> Array:
        label, logits = net.apply(weights, centre).argmax(), net.apply(weights, centre + change)
        return logits[label] - jnp.max(jnp.where(jnp.arange(5) == label, -jnp.inf, logits))

    return margin, 0.05, jnp.array(points[:count])


def wide_network(seed: int = 0) -> Case:
    return network(seed, (3, 256, 256, 1), jax.nn.silu)


def squared_exponential(squared: Array) -> Array:
    return jnp.exp(-2 * squared)


def observations(seed: int, n: int, count: int, kernel: Callable[[Array], Array]) -> tuple[Any, Array, Array]:
    """Points, noisy values there, and the Cholesky factor of their covariance."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (count, n))
    values = landscape(points) + 0.03 * rng.normal(size=count)
    return points, values, jnp.linalg.cholesky(kernel(((points[:, None] - points) ** 2).sum(-1)) + 1e-3 * np.eye(count))


def posterior(seed: int, n: int, count: int, kernel: Callable[[Array], Array] = squared_exponential) -> Any:
    """The mean and the deviation as a function of x, and the best value seen."""
    points, values, factor = observations(seed, n, count, kernel)

    def mean_and_deviation(x: Array) -> tuple[Array, Array]:
        similarity = kernel(jnp.sum((points - x) ** 2, -1))
        whitened = linalg.solve_triangular(factor, similarity, lower=True)
        return similarity @ linalg.cho_solve((factor, True), values), jnp.sqrt(1 - whitened @ whitened)

    return mean_and_deviation, values.min()


def confidence_bound(seed: int = 0, n: int = 3, count: int = 50, **kernel: Any) -> Case:
    """Bayesian optimisation's next point."""
    predict, _ = posterior(seed, n, count, **kernel)
    return lambda x: jnp.array([1, -2]) @ jnp.stack(predict(x)), -np.ones(n), np.ones(n), {}


def expected_improvement(seed: int = 0, n: int = 3, count: int = 50) -> Case:
    predict, best = posterior(seed, n, count)

    def fun(x: Array) -> Array:
        mean, deviation = predict(x)
        z = (best - mean) / deviation
        return -deviation * (z * stats.norm.cdf(z) + stats.norm.pdf(z))

    return fun, -np.ones(n), np.ones(n), {}


def trajectory_fit(
    seed: int,
    field: Callable[..., Array],
    start: list[float],
    truth: list[float],
    lower: list[float],
    upper: list[float],
    dt: float = 0.1,
    steps: int = 60,
) -> Case:
    def simulate(p: Any) -> Array:
        def runge_kutta(y: Array, _: Any) -> tuple[Array, Array]:
            a = field(y, p)
            b = field(y + dt / 2 * a, p)
            c = field(y + dt / 2 * b, p)
            y = y + dt / 6 * (a + 2 * b + 2 * c + field(y + dt * c, p))
            return y, y

        return jax.lax.scan(runge_kutta, jnp.array(start), length=steps)[1]

    seen = simulate(jnp.array(truth)) + 0.02 * np.random.default_rng(seed).normal(size=(steps, len(start)))
    return lambda p, seen: jnp.sum((simulate(p) - seen) ** 2), np.array(lower), np.array(upper), {"args": (seen,)}


def predator_prey(seed: int = 0) -> Case:
    def field(y: Array, p: Any) -> Array:
        return jnp.array([p[0] * y[0] * (1 - y[1]), p[1] * y[1] * (y[0] - 1)])

    return trajectory_fit(seed, field, [1.2, 1.1], [3.0, 1.0], [0.5, 0.5], [5.0, 5.0])


def peak_fit(seed: int = 0, count: int = 10_000) -> Case:
    t = jnp.linspace(0, 10, count)

    def model(p: Any) -> Array:
        return p[0] * jnp.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    seen = model([2, 6.3, 0.6]) + 0.1 * np.random.default_rng(seed).normal(size=count)
    return lambda p, y: jnp.mean((model(p) - y) ** 2), np.array([0, 0, 0.1]), np.array([5.0, 10, 3]), {"args": (seen,)}


def gamma_likelihood(seed: int = 0) -> Case:
    d = np.random.default_rng(seed).gamma(2.5, 1.5, 100)

    def fun(p: Any) -> Array:
        return -jnp.sum((p[0] - 1) * np.log(d) - d / p[1] - special.gammaln(p[0]) - p[0] * jnp.log(p[1]))

    return fun, np.full(2, 0.1), np.full(2, 10.0), {}


def student_likelihood(seed: int = 0) -> Case:
    d = 1 + 2 * np.random.default_rng(seed).standard_t(4, 100)
    return lambda p: -stats.t.logpdf(d, *p).sum(), np.array([1, -5, 0.1]), np.array([30.0, 5, 10]), {}


def coating(seed: int = 0) -> Case:
    """Three thin films that reflect least, in per cent."""
    indices = np.array([1.38, 2.1, 1.63]) + 0.02 * np.random.default_rng(seed).normal(size=3)

    def reflectance(depths: Array, wavelength: Array) -> Array:
        transfer = jnp.eye(2, dtype=complex)
        for n, depth in zip(indices, depths):
            phase = 2 * jnp.pi * n * depth / wavelength
            c, s = jnp.cos(phase), 1j * jnp.sin(phase)
            transfer = transfer @ jnp.array([[c, s / n], [s * n, c]])
        electric, magnetic = transfer @ jnp.array([1, 1.52])
        return jnp.abs((electric - magnetic) / (electric + magnetic)) ** 2

    def fun(depths: Array) -> Array:
        return 100 * jax.vmap(reflectance, (None, 0))(depths, jnp.linspace(450, 650, 11)).mean()

    return fun, np.full(3, 10.0), np.full(3, 200.0), {}


def truss(seed: int = 0) -> Case:
    angles, load = np.deg2rad([135, 90, 45]), np.array([1, -1.5]) + 0.1 * np.random.default_rng(seed).normal(size=2)
    bars = np.stack([np.cos(angles), np.sin(angles)], 1)
    lengths = 1 / bars[:, 1]

    def overstress(areas: Array) -> Array:
        shift = jnp.linalg.solve(jnp.einsum("b,bi,bj->ij", areas / lengths, bars, bars), load)
        return jnp.abs(bars @ shift / lengths) - 1

    return lambda areas: areas @ lengths, np.full(3, 0.1), np.full(3, 3.0), {"ineq": overstress}


def lookup_tables(seed: int = 0) -> Case:
    grid, (a, b) = np.linspace(0, 1, 30), np.random.default_rng(seed).normal(size=(2, 30))

    def fun(x: Array) -> Array:
        return jnp.interp(x[0], grid, a) + jnp.interp(x[0] * x[1], grid, b) + (x[1] - 0.5) ** 2

    return fun, np.zeros(2), np.ones(2), {}


def of_a_matrix(seed: int, measure: Callable[..., Array]) -> Case:
    a, b = 0.5 + 0.1 * np.random.default_rng(seed).normal(size=2)

    def fun(x: Array) -> Array:
        upper = jnp.array([[0, x[0] * x[1], a], [0, 0, b * x[0]], [0, 0, 0]])
        diagonal = jnp.array([2 + jnp.sin(3 * x[0]), 3 + jnp.cos(2 * x[1]), 2 + x[1] ** 2])
        return measure(upper + upper.T + jnp.diag(diagonal))

    return fun, -np.ones(2), np.ones(2), {}


def trace_of_inverse(seed: int = 0) -> Case:
    return of_a_matrix(seed, lambda m: jnp.trace(jnp.linalg.inv(m)))


def largest_eigenvalue(seed: int = 0) -> Case:
    return of_a_matrix(seed, lambda m: jnp.linalg.eigvalsh(m)[-1])


def four_atoms(seed: int = 0) -> Case:
    """Lennard-Jones, with rigid motions removed. The minimum is -6, and the box holds poles."""
    i, j = np.triu_indices(4, 1)

    def energy(x: Array) -> Array:
        atoms = jnp.zeros((4, 3)).at[np.tril_indices(4, -1)].set(x)
        r = jnp.linalg.norm(atoms[i] - atoms[j], axis=-1)
        return jnp.sum(4 * (r**-12 - r**-6))

    return energy, np.array([0, -1.5, 0, -1.5, -1.5, 0]), np.full(6, 1.5), {}


PROGRAMS = [
    *(network, relu_network, wide_network, confidence_bound, expected_improvement, predator_prey, peak_fit),
    *(gamma_likelihood, student_likelihood, coating, truss, lookup_tables, trace_of_inverse, largest_eigenvalue),
    four_atoms,
]
