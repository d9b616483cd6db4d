"""Hunts for false Taylor models: what JAX computes must lie in the range, near the polynomial, and match the flags."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import linalg, special, stats

import jaxopt_global as jg
from experiments import harness
from experiments.searches import against_jax, jax_calls
from experiments.searches.jax_calls import SIZE, Program
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.taylor import taped
from jaxopt_global.enclosure.taylor.form import Passes
from jaxopt_global.enclosure.taylor.model import constant
from jaxopt_global.enclosure.taylor.modelled import model_of

_MATRIX = np.array([[2, 0.3, -1, 0.5], [0.4, 1.5, 0.2, 1], [-0.7, 0.1, 3, -1], [1, 2, 0.5, 0.25]])
_KNOTS, _TABLE = np.array([-2, -0.5, 0, 0, 0.7, 1, 3]), np.array([1, -2, 0.5, 3, 3, -1, 2])


def _like(data: np.ndarray, a: Any) -> Any:
    return jnp.asarray(data, a.dtype)


def _square(a: Any, size: int) -> Any:
    return _like(_MATRIX[:size, :size], a) + jnp.outer(jnp.resize(a, size), jnp.resize(a[::-1], size))


def _symmetric(a: Any, size: int) -> Any:
    return _square(a, size) + _square(a, size).T


def _complex(a: Any) -> Any:
    return a + 1j * jnp.roll(a, 1)


def _mixed(z: Any) -> Any:
    return z.real - 2 * z.imag


def _finite(a: Any) -> Any:
    """Under `vmap`, XLA lets a NaN of one convolution's kernel reach the others."""
    return jnp.nan_to_num(a, posinf=9, neginf=-9)


def _loop(a: Any) -> Any:
    return lax.scan(lambda y, t: (y + jnp.sin(y[::-1] * a + t) / 8, y[0] * y[1]), a, _like(np.linspace(0, 1, 12), a))


CALLS: dict[str, Callable[..., Any]] = {
    **{name: getattr(special, name) for name in ("gammaln", "digamma", "erfinv", "log_ndtr")},
    "betaln": lambda a: special.betaln(a, a[::-1] ** 2),
    "t.logpdf": lambda a: stats.t.logpdf(a[0], 1 + a**2, a[1], 2),
    "gamma.logpdf": lambda a: stats.gamma.logpdf(1.5, a, 0, 2),
    "matrix @": lambda a: _like(_MATRIX[:3, :3], a) @ a,
    "@ matrix": lambda a: (jnp.outer(a, a) @ _like(_MATRIX[:3], a))[:, 1],
    "einsum": lambda a: jnp.einsum(
        "bi,bij->bj", jnp.stack([a, a * a]), _like(_MATRIX[:, :3].reshape(2, 3, 2), a)
    ).sum(),
    "fixed solve": lambda a: jnp.linalg.solve(_like(_MATRIX[:3, :3], a), a),
    "fixed triangle": lambda a: linalg.solve_triangular(_like(_MATRIX[:3, :3], a), a, "T", unit_diagonal=True),
    "cho_solve": lambda a: linalg.cho_solve((_like(_MATRIX[:3, :3], a), True), a),
    "convolve": lambda a: jnp.convolve(a, _like(_MATRIX[0], a))[1:4],
    "convolve itself": lambda a: jnp.convolve(_finite(a), _finite(a)[::-1], "same"),
    "pool": lambda a: lax.reduce_window(a, -np.inf, lax.max, (2,), (1,), "SAME"),
    "fft": lambda a: _mixed(jnp.fft.fft(_complex(a))),
    "filter": lambda a: jnp.fft.irfft(jnp.fft.rfft(a, 4) * jnp.array([1, 2j, 3], _complex(a).dtype))[:3],
    **{f"solve {n}": lambda a, n=n: jnp.linalg.solve(_square(a, n), jnp.resize(a, n))[-1] for n in (2, 3, 4)},
    "inv": lambda a: jnp.linalg.inv(_square(a, 3))[0],
    "det": lambda a: jnp.linalg.det(_square(a, 4)),
    "slogdet": lambda a: sum(jnp.linalg.slogdet(_square(a, 3))),
    "cholesky": lambda a: jnp.linalg.cholesky(_symmetric(a, 3))[:, 1],
    "triangle": lambda a: lax.linalg.triangular_solve(_square(a, 3), a[None], left_side=False)[0],
    "eigvalsh": lambda a: jnp.linalg.eigvalsh(_symmetric(a, 3)),
    "close eigenvalues": lambda a: jnp.linalg.eigvalsh(jnp.diag(a) + a[0] / 64),
    "complex solve": lambda a: jnp.abs(jnp.linalg.solve(_square(_complex(a), 4), jnp.resize(a, 4))[:3]),
    **{
        f"complex {name}": lambda a, name=name: _mixed(getattr(jnp, name)(_complex(a)))
        for name in ("exp", "log", "sqrt", "sin", "tanh", "reciprocal", "conj", "cumsum")
    },
    "complex @": lambda a: _mixed(jnp.outer(_complex(a), a) @ _complex(a) ** 3),
    "angle": lambda a: jnp.angle(_complex(a)),
    "interp": lambda a: jnp.interp(a, _like(_KNOTS, a), _like(_TABLE, a)),
    "interp, extended": lambda a: jnp.interp(a, _like(_KNOTS, a), _like(_TABLE, a), "extrapolate", 9.0),
    "interp of values": lambda a: jnp.interp(a[0] * a[1], _like(_KNOTS[:3], a), a),
    "searchsorted": lambda a: a * _like(_TABLE, a)[jnp.searchsorted(_like(_KNOTS, a), a)],
    "argmax": lambda a: jnp.argmax(a) + _like(_TABLE, a)[jnp.argmin(a)],
    "take": lambda a: jnp.take(_like(_TABLE, a), jnp.floor(2 * a).astype(np.int32)) * a,
    "take of values": lambda a: (a * a)[a[0].astype(np.int32)],
    "rows": lambda a: _like(_MATRIX, a)[jnp.round(a[0]).astype(np.int32), :3] * a,
    "loop": lambda a: _loop(a)[0] + _loop(a)[1].sum(),
    "loop with a root": lambda a: lax.fori_loop(0, 10, lambda k, y: jnp.where(y < 1, y, jnp.sqrt(y - a)), a),
    "while": lambda a: lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, jnp.cos(c[1]) * a), (0, a))[1],
}


@contextlib.contextmanager
def on_arrays() -> Iterator[None]:
    """Keeps small programs from the tape, so that they test the rules for arrays."""
    before, taped.FEWEST_STEPS = taped.FEWEST_STEPS, 10**9
    try:
        yield
    finally:
        taped.FEWEST_STEPS = before


def of_call(rng: np.random.Generator, name: str) -> Program:
    """On a plain leaf, or on one more call. Its results are also compared, which shows how NaN is treated."""
    operand = jax_calls.random_program(rng, int(rng.random() < 0.4))
    while not operand.varies or operand.computes_data:
        operand = jax_calls.random_program(rng, 0)
    plain = jax_calls.applied(name, CALLS[name], operand)

    def also_compared(x: Any, data: Any) -> Any:
        values = plain.call(x, data)
        return jnp.concatenate([values, jnp.where(values < 1, 1, -1).astype(values.dtype)])

    return plain._replace(call=also_compared)


def faults(
    rng: np.random.Generator, program: Program, boxes: int, dtype: Any, degree: int, passes: Passes = Passes.NONE
) -> tuple[int, list[str]]:
    """At how many samples the polynomial was tested, and a line for each kind of fault."""
    lower, upper, data = jax_calls.random_instances(rng, boxes, dtype)
    # A polynomial is kept only on a narrow box.
    narrow, start = rng.random((boxes, 1)) < 0.7, 1.5 * rng.normal(size=lower.shape)
    upper = np.where(narrow, start + 10 ** rng.uniform(-5, 0, (boxes, 1)), upper).astype(dtype)
    lower = np.where(narrow, start, lower).astype(dtype)
    data = {name: np.nan_to_num(array[0], posinf=2, neginf=-1) for name, array in data.items()}
    data["wide"] %= 8

    def model(lower: Any, upper: Any, data: Any) -> Any:
        function = trace(lambda x: program.call(x, data).astype(dtype), lower[0])
        return *model_of([function], Interval(lower.T, upper.T), degree, passes), constant(Interval(lower, upper))

    (reach, polynomial, doubt, void), invalid, side = jax.tree.map(np.asarray, jax.jit(model)(lower, upper, data))
    whole = reach.lo.T, reach.hi.T
    if against_jax.has_a_graph(program, lower[0], data):
        whole = jax.jit(jax.vmap(lambda *box: jg.enclose(program.call, *box, args=(data,))))(lower, upper)
    points = jax_calls.points_in(rng, lower, upper, against_jax.POINTS)
    each = jax.tree.map(lambda a: np.broadcast_to(a, (boxes, *a.shape)), data)
    (values,), excluded = against_jax.sampled(program.call, points, each)

    def laid_out(array: np.ndarray) -> np.ndarray:
        return array.T[:, None]

    with np.errstate(all="ignore"):
        u = np.nan_to_num((points.astype(np.longdouble) - side.centre[:, None]) / side.radius[:, None])
        monomials = [m for d in range(degree) for m in itertools.combinations_with_replacement(range(SIZE), d + 1)]
        guess = laid_out(polynomial.centre) + sum(
            laid_out(row) * u[..., list(m)].prod(-1)[..., None] for row, m in zip(polynomial.terms, monomials)
        )
        # A model is of real arithmetic, which differs from JAX's by rounding.
        allowance = (
            256 * max(np.finfo(values.dtype).eps, np.finfo(dtype).eps) * (1 + np.nan_to_num(abs(values), posinf=0))
        )
        low, high = (np.asarray(end)[:, None] for end in whole)
        wrong = {
            "outside enclose": (values + allowance < low) | (values - allowance > high),
            "outside the range": (values + allowance < laid_out(reach.lo)) | (values - allowance > laid_out(reach.hi)),
            "off the polynomial": abs(values - guess) > laid_out(polynomial.radius) + allowance,
            "NaN without doubt": np.isnan(values) & ~laid_out(doubt) & np.isfinite(points).all(2, keepdims=True),
            "called invalid": np.broadcast_to(invalid, values.shape),
            "void but a number": ~np.isnan(values) & laid_out(void),
        }
    found = [
        f"{program.text}[{entry}] is {kind}: {values[k, j, entry]} at {points[k, j]} on {lower[k]} to {upper[k]}, "
        f"range {reach.lo[entry, k]} to {reach.hi[entry, k]}, "
        f"polynomial {guess[k, j, entry]} +- {polynomial.radius[entry, k]}"
        for kind, where in wrong.items()
        for k, j, entry in np.argwhere(where & ~excluded[..., None])[:1]
    ]
    return int((laid_out(polynomial.sizes[0] > 0) & np.isfinite(values)).sum()), found


def report(settings: dict[str, Any]) -> str:
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    first = np.random.default_rng(settings["seed"])
    plan = [("calls on arrays", of_call(first, name)) for name in CALLS]
    plan += [("the graph's calls", program) for program in jax_calls.every_call(first) if not program.computes_data]
    plan += [
        ("random", p) for p in against_jax.random_programs(first, settings["random_programs"]) if not p.computes_data
    ]
    for seed, (kind, program) in enumerate(plan, settings["seed"]):
        rng, dtype = np.random.default_rng(seed), np.float32 if seed % 4 == 3 else np.float64
        try:
            with on_arrays() if seed % 5 else contextlib.nullcontext():
                samples, found = faults(
                    rng, program, settings["boxes"], dtype, 1 + seed % 3, Passes.FULL if seed % 2 else Passes.NONE
                )
        except NotImplementedError:
            tally[kind].update(programs=1, refused=1)
            print(seed, program.text, "refused", flush=True)
            continue
        tally[kind].update({"programs": 1, "samples of a polynomial": samples, "faulty": bool(found)})
        print(seed, program.text, dtype.__name__, samples, *found, sep="\n  " if found else " ", flush=True)
        jax.clear_caches()
    columns = ("programs", "refused", "samples of a polynomial", "faulty")
    return harness.table([{"calls": kind} | {name: f"{tally[kind][name]:,}" for name in columns} for kind in tally])
