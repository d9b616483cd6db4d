"""Seeded random problems of every class.

A function is written over a library `m`, so JAX can solve it while NumPy checks it in extended precision.
Its data `p` hold a planted point, then numbers around 1.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg

Expression = Callable[[Any, Any, Any], Any]  # of x, p and m
DATA = 12

_SMOOTH = [
    lambda a, m: a**2,
    lambda a, m: a**3,
    lambda a, m: m.sin(3 * a),
    lambda a, m: m.cos(a),
    lambda a, m: m.exp(-(a**2)),
    lambda a, m: m.tanh(a),
    lambda a, m: m.arctan(a),
    lambda a, m: 1 / (1 + a**2),
    lambda a, m: m.log(1 + a**2),
    lambda a, m: m.logaddexp(a, 0.5),
    lambda a, m: m.arcsinh(a),
]
_ROUGH = [
    lambda a, m: m.abs(a),
    lambda a, m: m.sqrt(a),
    lambda a, m: m.log(a),
    lambda a, m: a * m.log(a),
    lambda a, m: 1 / a,
    lambda a, m: a**0.75,
    lambda a, m: m.floor(a),
    lambda a, m: m.tan(a),
    lambda a, m: m.arcsin(a),
    lambda a, m: m.exp(m.minimum(a, 20)),
    lambda a, m: m.where(a > 0, m.sqrt(a), -a),
]
_BINARY = [lambda a, b, m: a + b, lambda a, b, m: a - b, lambda a, b, m: a * b, lambda a, b, m: a * b]
_ROUGH_BINARY = [
    lambda a, b, m: m.maximum(a, b),
    lambda a, b, m: m.minimum(a, b),
    lambda a, b, m: m.where(a < b, a + 1, b),
    lambda a, b, m: a / b,
]


@dataclasses.dataclass(frozen=True)
class Trial:
    """`solve(p, lower, upper, max_steps)`, and the same problem for checking. `violation` is positive if infeasible."""

    kind: str
    size: int
    solve: Callable[..., jg.Solution]
    objective: Expression
    violation: Expression = lambda x, p, m: 0 * x[0]
    programs: int = 1
    wild: bool = False  # whether boxes and data span many orders of magnitude
    integers: np.ndarray | None = None


def _pick(rng: np.random.Generator, options: Sequence[Any]) -> Any:
    return options[rng.integers(len(options))]


def affine(rng: np.random.Generator, n: int) -> Expression:
    weights, k = (rng.integers(-8, 9, n) / 4).tolist(), n + rng.integers(DATA - n - 1)
    weights[rng.integers(n)] = 1.25
    return lambda x, p, m: sum(w * x[j] for j, w in enumerate(weights) if w) + p[k]


def tree(rng: np.random.Generator, n: int, depth: int, roughness: float) -> Expression:
    rough, j, k = rng.random() < roughness, rng.integers(n), n + rng.integers(DATA - n - 1)
    if depth == 0:
        return _pick(
            rng, [lambda x, p, m: x[j], lambda x, p, m: x[j] - p[k], lambda x, p, m: p[k] * x[j], affine(rng, n)]
        )
    first = tree(rng, n, depth - 1, roughness)
    if rng.random() < 0.5:
        unary = _pick(rng, _ROUGH if rough else _SMOOTH)
        return lambda x, p, m: unary(first(x, p, m), m)
    binary, second = _pick(rng, _ROUGH_BINARY if rough else _BINARY), tree(rng, n, rng.integers(depth), roughness)
    return lambda x, p, m: binary(first(x, p, m), second(x, p, m), m)


def landscape(rng: np.random.Generator, n: int, roughness: float) -> Expression:
    """Two random trees at a random scale, often with a narrow well at the planted point."""
    parts, scale = [tree(rng, n, 3, roughness), tree(rng, n, 2, roughness)], 2.0 ** _pick(rng, [0, 0, 0, -20, 20])
    depth, sharpness = _pick(rng, [0, 8, 64]), 2.0 ** rng.integers(8, 28)

    def objective(x: Any, p: Any, m: Any) -> Any:
        well = depth * m.exp(-sharpness * sum((x[j] - p[j]) ** 2 for j in range(n))) if depth else 0
        return scale * (parts[0](x, p, m) + parts[1](x, p, m) - well)

    return objective


def convex(rng: np.random.Generator, n: int, smooth: bool = False) -> Expression:
    atoms = [lambda a, m: a**2, lambda a, m: m.logaddexp(a, 0), lambda a, m: m.sqrt(1 + a**2)]
    atoms += [] if smooth else [lambda a, m: m.abs(a), lambda a, m: m.maximum(a, 0)]
    terms = [(_pick(rng, atoms), affine(rng, n)) for _ in range(n + 1)]
    return lambda x, p, m: sum(atom(inner(x, p, m), m) for atom, inner in terms)


def _in_jax(*expressions: Expression) -> Callable[[Any, Any], Any]:
    return lambda x, p: [expression(x, p, jnp) for expression in expressions]


def _worst(*rows: Expression) -> Expression:
    return lambda x, p, m: functools.reduce(m.maximum, [row(x, p, m) for row in rows])


def _entry(entry: Callable[..., jg.Solution], *functions: Any, **options: Any) -> Callable[..., jg.Solution]:
    def solve(p: Any, lower: Any, upper: Any, steps: Any, integers: Any = None) -> jg.Solution:
        marks = {} if integers is None else {"integrality": np.pad(integers, (0, len(lower) - len(integers)))}
        return entry(*functions, lower, upper, args=(p,), max_steps=steps, **options, **marks)

    return solve


def with_integers(make: Callable[[np.random.Generator], Trial], rng: np.random.Generator) -> Trial:
    """Half of these have no continuous variable, so that enumeration finds their optimum."""
    trial = make(rng)
    integers = (rng.random(trial.size) < _pick(rng, [0.5, 1])) | (np.arange(trial.size) == rng.integers(trial.size))
    return dataclasses.replace(trial, solve=functools.partial(trial.solve, integers=integers), integers=integers)


def _kind(name: str, engine: str) -> str:
    return f"{name}, by Taylor models" if engine == "taylor" else name


def box(
    rng: np.random.Generator,
    programs: int = 1,
    engine: str = "auto",
    polish: bool = True,
    capacities: Sequence[Any] = (),
    entry: Callable[..., Any] = jg.minimize,
) -> Trial:
    """Several programs can share one compilation, each instance choosing its own by its last datum."""
    n = int(rng.integers(1, 5))
    choices = [landscape(rng, n, _pick(rng, [0, 0.2, 0.5])) for _ in range(programs)]

    def objective(x: Any, p: Any, m: Any) -> Any:
        if m is jnp and programs > 1:
            return jax.lax.switch(p[-1].astype(int), [functools.partial(choice, x, p, m) for choice in choices])
        return choices[int(p[-1]) if programs > 1 else 0](x, p, m)

    solver = jg.BranchAndBound(capacity=_pick(rng, capacities or [None, None, 8]), engine=engine, polish=polish)
    return Trial(
        _kind("box", engine),
        n,
        _entry(entry, _in_jax(objective), solver=solver),
        objective,
        programs=programs,
        wild=True,
    )


def constrained(
    rng: np.random.Generator,
    by_qbb: bool = False,
    engine: str = "auto",
    polish: bool = True,
    capacities: Sequence[Any] = (),
    entry: Callable[..., Any] = jg.minimize,
) -> Trial:
    """A repeated row makes it degenerate, and many instances are infeasible. An equality is checked by substitution."""
    n, roughness = int(rng.integers(2, 4)), 0 if by_qbb else _pick(rng, [0, 0.3])
    objective, curved = landscape(rng, n, roughness), tree(rng, n, 2, roughness)
    rows = [lambda x, p, m: curved(x, p, m) - 2 * p[n] - 1, affine(rng, n)]
    solver = (
        jg.QBB(coefficients=_pick(rng, ["per_variable", "uniform", "eigenvalue"]))
        if by_qbb
        else jg.BranchAndBound(_pick(rng, capacities or [None, 8]), engine=engine, polish=polish)
    )
    if by_qbb or rng.random() < 0.5:
        solve = _entry(entry, _in_jax(objective), ineq=_in_jax(*rows, rows[0]), solver=solver)
        return Trial(
            "QBB" if by_qbb else _kind("constrained", engine), n, solve, objective, _worst(*rows), wild=not by_qbb
        )
    link = tree(rng, n, 2, 0)

    def with_equality(p: Any, lower: Any, upper: Any, steps: Any, integers: Any = None) -> jg.Solution:
        def eq(x: Any, p: Any) -> Any:
            return link(x, p, jnp) - x[n]

        solve = _entry(entry, lambda x, p: objective(x, p, jnp) + x[n] ** 2, ineq=_in_jax(*rows), eq=eq, solver=solver)
        return solve(p, jnp.append(lower, -2), jnp.append(upper, 2), steps, integers)

    def substituted(x: Any, p: Any, m: Any) -> Any:
        return objective(x, p, m) + link(x, p, m) ** 2

    return Trial(
        _kind("constrained", engine),
        n,
        with_equality,
        substituted,
        _worst(*rows, lambda x, p, m: m.abs(link(x, p, m)) - 2),
    )


def large_quadratic(rng: np.random.Generator) -> Trial:
    """Squares of either sign around the planted point, and products. Without the last it may be singular."""
    n, concave, coupling = 10, _pick(rng, [0, 0.2, 0.5]), _pick(rng, [0, 2.0**-10, 1])
    forms = rng.integers(-4, 5, (_pick(rng, [0, 4, 14]), n)) / 4
    signs, scale = np.where(rng.random(len(forms)) < concave, -1, 1).tolist(), 2.0 ** _pick(rng, [0, 0, -20, 20])
    pairs = [
        (i, j, int(rng.integers(-8, 9)) / 4) for i in range(n) for j in range(i) if j == i - 1 or rng.random() < 0.4
    ]

    def objective(x: Any, p: Any, m: Any) -> Any:
        squares = (sum(w * (x[j] - p[j]) for j, w in enumerate(form)) ** 2 for form in forms.tolist())
        products = (coupling if len(forms) else 1) * sum(w * x[i] * x[j] for i, j, w in pairs)
        return scale * (sum(sign * square for sign, square in zip(signs, squares)) + products + p[n] * x[0])

    solver = jg.BranchAndBound(polish=False)
    return Trial("box QP", n, _entry(jg.minimize, _in_jax(objective), solver=solver), objective, wild=True)


def many_operations(rng: np.random.Generator) -> Trial:
    """Enough for a second-order bound, with a relative entropy. The equality is checked by substitution."""
    n, roughness = 3, _pick(rng, [0, 0, 0.15])
    parts = [tree(rng, n, 2, roughness) for _ in range(9)] + [convex(rng, n, smooth=True)] * _pick(rng, [1, 8])
    curved, link, amount, total = tree(rng, n, 2, roughness), tree(rng, n, 2, 0), affine(rng, n), affine(rng, n)
    rows, entropy = [lambda x, p, m: curved(x, p, m) - 2 * p[n] - 2, affine(rng, n)], _pick(rng, [0, 1, -1])

    def objective(x: Any, p: Any, m: Any, linked: Any = None) -> Any:
        mixing = entropy * amount(x, p, m) * m.log(amount(x, p, m) / total(x, p, m)) if entropy else 0
        return sum(part(x, p, m) for part in parts) + mixing + (link(x, p, m) if linked is None else linked) ** 2

    def solve(p: Any, lower: Any, upper: Any, steps: Any, integers: Any = None) -> jg.Solution:
        options = {"ineq": _in_jax(*rows), "eq": lambda x, p: link(x, p, jnp) - x[n]}
        entry = _entry(
            jg.minimize, lambda x, p: objective(x, p, jnp, x[n]), solver=jg.BranchAndBound(polish=False), **options
        )
        return entry(p, jnp.append(lower, -4), jnp.append(upper, 4), steps, integers)

    outside = _worst(*rows, lambda x, p, m: m.abs(link(x, p, m)) - 4)
    return Trial("constrained, many operations", n, solve, objective, outside)


def quadratic(rng: np.random.Generator, solver: Any = None, is_linear: bool = False) -> Trial:
    n, rank = 3, 0 if is_linear else int(rng.integers(1, 4))
    forms, rows, cost = [affine(rng, n) for _ in range(rank)], [affine(rng, n) for _ in range(3)], affine(rng, n)
    signs = [-1 if isinstance(solver, jg.Complementarity) and k == 0 else 1 for k in range(rank)]

    def objective(x: Any, p: Any, m: Any) -> Any:
        return sum(sign * (form(x, p, m) - form(0 * x, p, m)) ** 2 for sign, form in zip(signs, forms)) + p[n] * (
            cost(x, p, m) - cost(0 * x, p, m)
        )

    def solve(p: Any, lower: Any, upper: Any, steps: Any, integers: Any = None) -> jg.Solution:
        origin, sides = jnp.zeros_like(lower), _in_jax(*rows, rows[0])
        P, q = (derive(objective)(origin, p, jnp) for derive in (jax.hessian, jax.grad))
        G, h = jnp.stack(jax.jacfwd(sides)(origin, p)), -jnp.stack(sides(origin, p))
        entry = jg.solve_lp if is_linear else functools.partial(jg.solve_qp, P)
        return entry(q, G, h, lb=lower, ub=upper, integrality=integers, solver=solver, max_steps=steps)

    return Trial("LP" if is_linear else "QP", n, solve, objective, _worst(*rows))


def nonsmooth_convex(rng: np.random.Generator, solver: Any) -> Trial:
    objective, bowl, line = convex(rng, 3), convex(rng, 3), affine(rng, 3)
    rows = [lambda x, p, m: bowl(x, p, m) - 6, line]
    return Trial(
        "convex",
        3,
        _entry(jg.minimize_convex, _in_jax(objective), ineq=_in_jax(*rows), solver=solver),
        objective,
        _worst(*rows),
    )


def semi_infinite(rng: np.random.Generator, solver: Any) -> Trial:
    """The constraint has a narrow spike at t = 0.3, so its worst index is known."""
    objective, line, sharpness = convex(rng, 2), affine(rng, 2), 2.0 ** rng.integers(8, 20)

    def constraint(x: Any, t: Any, p: Any) -> Any:
        return line(x, p, jnp) + jnp.exp(-sharpness * (t - 0.3) ** 2) - (t - 0.3) ** 2 / 4

    def solve(p: Any, lower: Any, upper: Any, steps: Any) -> jg.Solution:
        return jg.minimize_semi_infinite(
            _in_jax(objective), constraint, lower, upper, 0, 1, args=(p,), max_steps=steps, solver=solver
        )

    return Trial("semi-infinite", 2, solve, objective, lambda x, p, m: line(x, p, m) + 1)


def fractional(rng: np.random.Generator, solver: Any) -> Trial:
    tops = [convex(rng, 2) if solver is not None else tree(rng, 2, 2, 0) for _ in range(2)]
    bottoms, line = [lambda x, p, m, k=k: 8 + x[k] for k in range(2)], affine(rng, 2)
    ratios = [lambda x, p, m, f=f, g=g: f(x, p, m) / g(x, p, m) for f, g in zip(tops, bottoms)]
    return Trial(
        "fractional",
        2,
        _entry(jg.minimize_fractional, _in_jax(*tops), _in_jax(*bottoms), ineq=_in_jax(line), solver=solver),
        _worst(*ratios),
        line,
    )


def concave(rng: np.random.Generator, solver: Any) -> Trial:
    bowl, rows = convex(rng, 3), [affine(rng, 3) for _ in range(2)]

    def objective(x: Any, p: Any, m: Any) -> Any:
        return -bowl(x, p, m)

    return Trial(
        "concave",
        3,
        _entry(jg.minimize_concave, _in_jax(objective), ineq=_in_jax(*rows, rows[0]), solver=solver),
        objective,
        _worst(*rows),
    )


def difference(rng: np.random.Generator) -> Trial:
    g, h = convex(rng, 3), convex(rng, 3)
    return Trial("DC", 3, _entry(jg.minimize_dc, _in_jax(g), _in_jax(h)), lambda x, p, m: g(x, p, m) - h(x, p, m))


def reverse_convex(rng: np.random.Generator, solver: Any) -> Trial:
    cost, bowl, line = affine(rng, 3), convex(rng, 3), affine(rng, 3)
    solve = _entry(
        jg.minimize_reverse_convex,
        _in_jax(cost),
        lambda x, p: bowl(x, p, jnp) - 8,
        ineq=_in_jax(line, line),
        solver=solver,
    )
    return Trial("reverse-convex", 3, solve, cost, _worst(line, lambda x, p, m: 8 - bowl(x, p, m)))
