"""Hunts for Pyomo models that mean one thing to `from_pyomo`, and another to Pyomo's `.nl` file or to `pyomo.value`.

Each model is translated at one set of parameters and compared at another, as a sweep would use it.
"""

import collections
import logging
import math
import random
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import InfeasibleConstraintException, InvalidValueError
from pyomo.common.log import LoggingIntercept
from pyomo.dae import ContinuousSet, DerivativeVar

import jaxopt_global as jg
from experiments import harness

KINDS = ("refusals", "bounds", "rows", "domains", "values", "traced", "solves")
_NUMBERS = (0, 0, 0, 1, 1, -1, 2, 3, 0.5, -2.5, 0.1, 49, 1e-3, 1e3, 1e6)
_POINTS = (0, 1, -1, 2, 3, 0.5, -0.75, 1.25, 49, 1000)
_SIDES = (0, 1, 4, 50, 1e20, 6e23, -1e25)
_FUNCTIONS = [getattr(pyo, name) for name in "sqrt sqrt log log10 asin acosh atanh atan tanh".split()] + [abs]
_SAMPLES = 8


def _datum(m: Any, rng: random.Random) -> Any:
    """An expression in which no variable is free. Its jumps are apt to tie."""
    p, q = (rng.choice([*m.p.values(), m.held]) for _ in range(2))
    return rng.choice(
        [
            *[lambda: p] * 5,
            lambda: p - q,
            lambda: p * q,
            lambda: pyo.floor(pyo.log10(abs(p) + (q if rng.random() < 0.2 else 0))),
            lambda: pyo.ceil(p / rng.choice([49, 0.1, 3])),
            lambda: pyo.floor(p / 49),
            lambda: pyo.ceil(p * 0.1 - 100),
            lambda: rng.choice(_NUMBERS[3:]),
        ]
    )()


def _expression(m: Any, rng: random.Random, depth: int) -> Any:
    x = rng.choice(list(m.x.values()))
    if not depth:
        return rng.choice([x, x, x - rng.choice([1, 3]), x + _datum(m, rng)])

    def part() -> Any:
        return _expression(m, rng, rng.randrange(depth))

    return rng.choice(
        [
            *[lambda: _datum(m, rng) * rng.choice(_FUNCTIONS)(part()) + part()] * 3,
            lambda: _datum(m, rng) * x * pyo.log(x) + part(),
            lambda: part() * _datum(m, rng) + x,
            lambda: rng.choice(_FUNCTIONS)(part()),
            lambda: part() + part(),
            lambda: part() * part(),
            lambda: _datum(m, rng) / part() + x,
            lambda: part() / rng.choice([49, 0.1]),
            lambda: part() ** rng.choice([2, -1, 0.6, m.p[0]]),
            lambda: rng.choice([pyo.floor, pyo.ceil])(pyo.log10(x) + rng.choice([0, 1])),
            lambda: pyo.Expr_if(rng.choice([x, m.p[1] + m.held]) >= 1, part(), part()),
        ]
    )()


def random_model(rng: random.Random) -> Any:
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(3), initialize=lambda *_: rng.choice(_NUMBERS[3:]), mutable=True)
    m.held = pyo.Var(bounds=(None, rng.choice([None] * 12 + [1, m.p[2]])))
    m.held.fix(rng.choice(_NUMBERS), skip_validation=True)
    highs = [4, 4, 1000, 1e20, 5 + pyo.floor(pyo.log10(1 + abs(m.p[0] - 1)))]
    m.x = pyo.Var(range(2), bounds=lambda *_: (rng.choice([-2, -2, 0, 0.5]), rng.choice(highs)))
    m.x[1].domain = rng.choice([pyo.Reals, pyo.Integers])
    m.spare = pyo.Var(bounds=(rng.choice([0] * 5 + [m.p[1]]), 3))
    m.cost = pyo.Objective(expr=_expression(m, rng, 3) + m.held, sense=rng.choice([pyo.minimize, pyo.maximize]))
    m.both = pyo.Constraint(expr=m.x[0] + 3 * m.x[1] <= rng.choice(_SIDES[:-1]))
    body, side = _expression(m, rng, 2) + math.pi * m.x[0], rng.choice([*_SIDES, m.p[2]])
    m.row = pyo.Constraint(expr=rng.choice([body <= side, body >= side, (-7e23, body, 6e23)]))
    if (extra := rng.randrange(30)) == 0:
        m.sosno, m.ref = (pyo.Suffix(direction=pyo.Suffix.EXPORT) for _ in range(2))
        for place, x in enumerate(m.x.values(), 1):
            m.sosno[x], m.ref[x] = 1, place
    elif extra == 1:
        m.time = ContinuousSet(bounds=(0, 1))
        m.level = pyo.Var(m.time)
        m.rate = DerivativeVar(m.level)
    return m


def _or_none(function: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return function(*arguments)
    except (ValueError, ArithmeticError, TypeError, InfeasibleConstraintException, InvalidValueError):
        return None


def _through_a_file(m: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        m.write(str(path := Path(folder, "m.nl")), io_options={"symbolic_solver_labels": True})
        return jg.read_model(path)


def _by_pyomo(m: Any) -> list[float]:
    """The cost and the rows' bodies. Each is NaN if Python raises, or leaves the reals."""
    values = [_or_none(part) for part in (m.cost, m.both.body, m.row.body)]
    return [float(value) if isinstance(value, int | float) else math.nan for value in values]


def _by_model(model: Any, point: dict[str, Any], library: Any, parameters: list[Any]) -> list[Any]:
    x, bodies = [point.get(name, 0.0) for name in model.names], dict(zip(model.rows.names, model.bodies))
    return model.formulas.evaluate([model.objective, bodies["both"], bodies["row"]], x, library, parameters)


def _slacks(model: Any, point: dict[str, Any], parameters: list[Any]) -> list[Any]:
    """A file moves a row's constant into its sides, which leaves these as they are."""
    x = [point.get(name, 0.0) for name in model.names]
    return [model.cost(x, np, parameters), *model.inequalities(x, np, parameters)]


def _differ(first: Any, second: Any) -> bool:
    """Where both are finite."""
    first, second = np.array(first, float), np.array(second, float)
    return bool((np.isfinite(first) & np.isfinite(second) & ~np.isclose(first, second, 1e-7, 1e-7)).any())


def _is_hollow(m: Any) -> bool:
    return m.spare.lb > m.spare.ub or (m.held.ub is not None and m.held.value > m.held.ub)


def _ends(model: Any, parameters: list[Any]) -> dict[str, tuple[float, ...]]:
    return dict(zip(model.names, zip(*(map(float, end) for end in model.ends(model.bounds, parameters)))))


def faults_of(seed: int, is_traced: bool = False, is_solved: bool = False) -> set[str] | None:
    """The kinds of disagreement on one random model, or `None` if Pyomo itself cannot state it."""
    rng = random.Random(seed)
    with LoggingIntercept(level=logging.CRITICAL), np.errstate(all="ignore"):
        if (m := _or_none(random_model, rng)) is None:
            return None
        direct = _or_none(jg.from_pyomo, m)
        if hasattr(m, "sosno") or hasattr(m, "time") or (isinstance(m.held.upper, int) and m.held.value > m.held.upper):
            return set() if direct is None else {"refusals"}
        if direct is None:
            return {"refusals"}
        m.p.store_values({k: rng.choice(_NUMBERS) for k in m.p})
        if _or_none(lambda: [x.bounds for x in m.x.values()]) is None:
            return None
        parameters = [float(m.find_component(name).value) for name in direct.parameters]
        if _is_hollow(m):
            return set() if any(low > high for low, high in _ends(direct, parameters).values()) else {"bounds"}
        if (filed := _or_none(_through_a_file, m)) is None or set(filed.rows.names) != {"both", "row"}:
            return None
        found = set(_compared(m, direct, filed, parameters, rng, is_traced))
        return found | ({"solves"} if is_solved and _solves_differ(direct, filed, parameters) else set())


def _compared(
    m: Any, direct: Any, filed: Any, parameters: list[float], rng: random.Random, is_traced: bool
) -> Iterator[str]:
    for model, given in ((direct, parameters), (filed, [])):
        if any(ends != m.find_component(name).bounds for name, ends in _ends(model, given).items() if name != "spare"):
            yield "bounds"
    points = [
        {x.name: np.float64(np.clip(rng.choice(_POINTS), *x.bounds)) for x in m.x.values()} for _ in range(_SAMPLES)
    ]
    plain = [_by_model(direct, point, np, parameters) for point in points]
    for point, values in zip(points, plain):
        for x in m.x.values():
            x.set_value(float(point[x.name]), skip_validation=True)
        by_pyomo, slacks = _by_pyomo(m), [_slacks(direct, point, parameters), _slacks(filed, point, [])]
        if len(slacks[0]) != len(slacks[1]):
            yield "rows"
            return
        is_defined = [not np.isnan(np.array(each, float)).any() for each in (*slacks, by_pyomo)]
        if is_defined[0] != is_defined[1] or is_defined[2] > is_defined[0]:
            yield "domains"
        elif _differ(values, by_pyomo) or _differ(*map(np.sort, slacks)):
            yield "values"
    if is_traced:
        together = jax.jit(jax.vmap(lambda point, given: _by_model(direct, point, jnp, given)))
        batch = jax.tree.map(lambda *leaves: np.array(leaves), *[(point, parameters) for point in points])
        traced = np.transpose(together(*batch))
        if _differ(traced, plain) or (np.isnan(traced) != np.isnan(np.array(plain, float))).any():
            yield "traced"


def _solves_differ(direct: Any, filed: Any, parameters: list[float]) -> bool:
    """Neither route's value may beat the other's bound. The parameters are JAX's, as they are under `vmap`."""
    given = dict(zip(direct.parameters, jnp.array(parameters)))
    both = direct.solve(given, max_steps=2000), filed.solve(max_steps=2000)
    if any(found.status == jg.Status.INVALID for found in both):
        return both[0].status != both[1].status
    return any(
        direct.sign * (a.value - b.bound) < 0 and not np.isclose(a.value, b.bound, 1e-4, 1e-4)
        for a, b in (both, both[::-1])
    )


def report(settings: dict[str, Any]) -> str:
    tally: collections.Counter[str] = collections.Counter()
    for seed in range(settings["models"]):
        is_traced, is_solved = tally["under jit"] < settings["traced"], tally["solved"] < settings["solved"]
        if (found := faults_of(seed, is_traced, is_solved)) is not None:
            tally.update({"models": 1, "under jit": is_traced, "solved": is_solved} | dict.fromkeys(found, 1))
        if found:
            print(seed, *sorted(found), flush=True)
    counts = {name: f"{tally[name]:,}" for name in ("models", "under jit", "solved")}
    return harness.table([counts | {f"faulty {kind}": tally[kind] for kind in KINDS}])
