"""Hunts for false models and planes in programs with layers or loops, against NumPy in extended precision."""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from experiments import harness
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor.form import Form, Passes
from jaxopt_global.enclosure.taylor.model import constant
from jaxopt_global.enclosure.taylor.modelled import model_of, with_planes

SIZE, WIDTH, SAMPLES = 3, 8, 24
_MASK = np.arange(WIDTH) % 3 == 1

# Each takes a vector, an earlier one of the same length, and the library.
STEPS: dict[str, Callable[..., Any]] = {
    "relu": lambda a, b, m: m.maximum(a, 0),
    "leaky": lambda a, b, m: m.where(a >= 0, a, a / 8),
    "clip": lambda a, b, m: m.minimum(m.maximum(a, -0.5), 0.75),
    "abs": lambda a, b, m: m.abs(a) - b,
    "maxout": lambda a, b, m: m.maximum(a, a[::-1]) - m.minimum(a, b),
    "tanh": lambda a, b, m: m.tanh(a),
    "residual": lambda a, b, m: b + m.sin(a) / 2,
    "gate": lambda a, b, m: b / (1 + m.exp(-a)),
    "square": lambda a, b, m: a * a / 4 - a[0] * b,
    "softplus": lambda a, b, m: m.logaddexp(a, b),
    "jump": lambda a, b, m: m.where(a < b, a + 1, b / 2),
    "floor": lambda a, b, m: m.floor(2 * a) / 2 + b,
    "guarded root": lambda a, b, m: m.where(a > 0, m.sqrt(a), -a),
    "root": lambda a, b, m: m.sqrt(a + 3),
    "norm": lambda a, b, m: (a - a.sum() / WIDTH) / m.sqrt(1 + (a * a).sum()),
    "pool": lambda a, b, m: m.concatenate([a.reshape(2, -1).max(0), b.reshape(-1, 2).min(1)]),
    "masked maximum": lambda a, b, m: a - m.where(_MASK, -np.inf, b).max(),
    "extremes": lambda a, b, m: b * (a.max() + 1) / 4 + (2 - a[:3].min()) + (a[:2].max() + b[2:].max()),
    "running sum": lambda a, b, m: m.maximum(m.cumsum(a), b) / 2,
    "gather": lambda a, b, m: m.abs(m.take(a, np.array([3, 3, 0, 7, 1, 1, 1, 5]))) - b,
    "outer": lambda a, b, m: m.maximum(a[:, None] - b, 0).sum(1) / 4,
    "convolve": lambda a, b, m: m.maximum(m.convolve(a, np.array([0.5, -1, 0.25], a.dtype), "same"), 0),
}


class Layered(NamedTuple):
    text: str
    call: Callable[[Any, Any], Any]  # of the variables and the library; it has four outputs


def _matrix(rng: np.random.Generator, rows: int, columns: int) -> Callable[[Any], Any]:
    """Its numbers are exact in any precision."""
    weights, bias = (np.round(256 * rng.normal(size=shape) / columns**0.5) / 256 for shape in ((rows, columns), rows))
    return lambda a: weights.astype(a.dtype) @ a + bias.astype(a.dtype)


def network(rng: np.random.Generator, names: list[str]) -> Layered:
    first, last = _matrix(rng, WIDTH, SIZE), _matrix(rng, 4, WIDTH)
    layers = [(_matrix(rng, WIDTH, WIDTH), STEPS[name]) for name in names]

    def call(x: Any, m: Any) -> Any:
        a = first(x)
        for matrix, step in layers:
            a = step(matrix(a), a, m)
        return last(a)

    return Layered(", ".join(names), call)


def simulation(rng: np.random.Generator, name: str, is_nested: bool) -> Layered:
    """A state that turns, beside a sum and a record which only read it."""
    push, into, back = _matrix(rng, 3, SIZE), _matrix(rng, WIDTH, 3), _matrix(rng, 3, WIDTH)
    turn = np.round(1024 * np.linalg.qr(rng.normal(size=(3, 3)))[0]) / 1024

    def call(x: Any, m: Any) -> Any:
        def move(y: Any) -> Any:
            return turn.astype(x.dtype) @ y + push(x) * y[::-1] / 32 + back(STEPS[name](into(y), -into(y), m)) / 64

        def trip(state: Any) -> tuple[Any, Any]:
            y, total = state
            y = _scan(lambda y: (move(y), y), y, 16, m)[0] if is_nested else move(y)
            return (y, total + y[0] * y[1] / 8), y[2]

        (y, total), record = _scan(trip, (push(x) / 2, 0 * x[0]), 4 if is_nested else 20, m)
        return m.stack([y[0], y[1], total, record[1] - record[-1]])

    return Layered(f"{'nested ' * is_nested}loop of {name}", call)


def _scan(trip: Callable[[Any], tuple[Any, Any]], state: Any, length: int, m: Any) -> tuple[Any, Any]:
    if m is jnp:
        return jax.lax.scan(lambda state, _: trip(state), state, length=length)
    records = []
    for _ in range(length):
        state, record = trip(state)
        records.append(record)
    return state, np.array(records)


def faults(rng: np.random.Generator, program: Layered, boxes: int, dtype: Any, form: Form) -> tuple[int, list[str]]:
    """Returns how many values were checked against a finite range, and a line for each kind of fault."""
    middle, half = rng.normal(size=(SIZE, boxes)) / 2, 10 ** rng.uniform(-3, 0, (SIZE, boxes))
    half *= rng.choice([1, 1, 0.1, 1e-4, 1e-12, 0], boxes)
    box = Interval((middle - half).astype(dtype), (middle + half).astype(dtype))

    def enclosed(box: Interval) -> Any:
        parts = [trace(lambda x, k=k: program.call(x, jnp)[k], box.lo[:, 0]) for k in (0, slice(1, 3), slice(3, 4))]
        if form == Form(1, Passes.LAST):
            model, _, planes = with_planes(parts, box, form)
            return model, planes, constant(box)
        return model_of([trace(lambda x: program.call(x, jnp), box.lo[:, 0])], box, *form)[0], None, constant(box)

    with jax.enable_x64(dtype == np.float64):
        model, planes, side = jax.tree.map(np.asarray, jax.jit(enclosed)(box))
    shares = np.where(
        rng.random((SAMPLES, 1, 1)) < 0.5,
        rng.random((SAMPLES, SIZE, boxes)),
        rng.integers(2, size=(SAMPLES, SIZE, boxes)),
    )
    points = np.clip(box.lo + shares.astype(np.longdouble) * (box.hi - box.lo), *box)
    with np.errstate(all="ignore"):
        values = np.apply_along_axis(program.call, 1, points, np)
        u = np.nan_to_num((points - side.centre) / side.radius)
        wrong = dict(_misses(values, u, model, planes, form.degree))
    found = [f"{program.text} is {kind} at {np.argwhere(where)[0]}" for kind, where in wrong.items() if where.any()]
    return int((np.isfinite(values) & np.isfinite(model.range.hi - model.range.lo)).sum()), found


def _misses(values: np.ndarray, u: np.ndarray, model: Any, planes: Any, degree: int) -> Iterator[tuple[str, Any]]:
    """Samples are on the first axis and boxes on the last. The reference rounds too little to need an allowance."""
    yield "outside the range", (values < model.range.lo) | (values > model.range.hi)
    yield "NaN without doubt", np.isnan(values) & ~model.doubt
    if degree:
        monomials = (m for d in range(degree) for m in itertools.combinations_with_replacement(range(SIZE), d + 1))
        p = model.polynomial
        guess = p.centre + sum(row * u[:, list(m)].prod(1)[:, None] for row, m in zip(p.terms, monomials))
        yield "off the polynomial", abs(values - guess) > p.radius
    if planes is not None:
        rows = np.concatenate([values[:, [0] * (len(planes.level) - 5)], values, -values[:, 3:]], 1)
        below = planes.level + (planes.slopes * u[:, :, None]).sum(1)
        yield "below a plane", (rows < below) & np.isfinite(below)


def report(settings: dict[str, Any]) -> str:
    forms = [
        Form(1, Passes.LAST),
        Form(1, Passes.FULL),
        Form(2, Passes.LAST),
        Form(2, Passes.FULL),
        Form(0, Passes.FULL),
    ]
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for seed in range(settings["seed"], settings["seed"] + settings["programs"]):
        rng, names = np.random.default_rng(seed), list(STEPS)
        dtype, own = np.float32 if rng.random() < 0.3 else np.float64, names[seed % len(names)]
        if seed % 4 == 3:
            kind, program, form = "loops", simulation(rng, own, rng.random() < 0.3), Form(int(rng.integers(4)))
        else:
            kind, program, form = (
                "layers",
                network(rng, [*rng.permutation([own, *rng.choice(names, 2)])]),
                forms[seed % 5],
            )
        samples, found = faults(rng, program, settings["boxes"], dtype, form)
        tally[kind].update(
            {"programs": 1, "in float32": int(dtype == np.float32), "values": samples, "faulty": int(bool(found))}
        )
        print(seed, program.text, form, dtype.__name__, samples, *found, flush=True)
        jax.clear_caches()
    return harness.table([{"with": kind} | {name: f"{n:,}" for name, n in row.items()} for kind, row in tally.items()])
