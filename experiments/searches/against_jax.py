"""Hunts for false enclosures and certificates on real JAX calls, against what JAX itself computes."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

import jaxopt_global as jg
from experiments import harness
from experiments.searches import jax_calls
from experiments.searches.jax_calls import Program, same
from jaxopt_global.core.function import trace
from jaxopt_global.enclosure.graph.lowering import Lowering

POINTS = 24
_LINEAR_ROWS = [  # each is `x[0] + x[1] - data["cap"]`, at least where it is defined
    lambda x, data: x[0] + x[1] - data["cap"],
    lambda x, data: same(x[0], 4.0) + x[1] - data["cap"],
    lambda x, data: 0.0 * jnp.sqrt(x[0] + 2) + x[0] + x[1] - data["cap"],
    lambda x, data: 0.0 * jnp.abs(x[0]) ** 0.5 + x[0] + x[1] - data["cap"],
]


def computed(function: Callable[..., Any], *operands: Any) -> tuple[list[Any], Any]:
    """JAX's results, and whether it met a point that the docs leave out: a pole, or a root of minus infinity."""
    excluded = [jnp.bool(False)]

    def run(closed: Any, operands: Sequence[Any]) -> list[Any]:
        jaxpr = getattr(closed, "jaxpr", closed)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(closed, "consts", ()), *operands]))

        def read(atom: Any) -> Any:
            return jnp.asarray(atom.val, atom.aval.dtype) if isinstance(atom, Literal) else values[atom]

        for eqn in jaxpr.eqns:
            name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
            if name in ("jit", "custom_jvp_call"):
                results = run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
            else:
                results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
                results = results if eqn.primitive.multiple_results else [results]
            if name in ("reduce_max", "reduce_min"):  # JAX 0.10 drops NaN from a large batch of these
                results = [jnp.where(jnp.isnan(inputs[0]).any(eqn.params["axes"]), jnp.nan, results[0])]
            if name in ("div", "pow", "integer_pow", "rsqrt"):
                base = inputs[name == "div"]
                excluded.append((((base == 0) & jnp.isinf(results[0])) | ((base == -jnp.inf) & (name == "pow"))).any())
            values.update(zip(eqn.outvars, results))
        return list(map(read, jaxpr.outvars))

    results = run(jax.make_jaxpr(function)(*operands), jax.tree.leaves(operands))
    return results, functools.reduce(jnp.logical_or, excluded)


def sampled(function: Callable[..., Any], points: np.ndarray, data: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """At each point of each instance, one operation at a time, so that XLA rewrites nothing."""
    flat = points.reshape(-1, points.shape[-1]), jax.tree.map(lambda a: np.repeat(a, points.shape[1], 0), data)
    found = jax.vmap(functools.partial(computed, function))(*flat)
    return jax.tree.map(lambda a: np.asarray(a).reshape(*points.shape[:2], *a.shape[1:]), found)


def has_a_graph(program: Program, x: Any, data: Any) -> bool:
    """Any other program would take its whole pack to Taylor models, which `against_models` searches."""

    def lower(x: Any, data: Any) -> None:
        lowering = Lowering(x.dtype)
        lowering.lower(trace(lambda x: program.call(x, data), x), lowering.variables(len(x)))

    try:
        jax.eval_shape(lower, x, data)
    except NotImplementedError:
        return False
    return True


def enclosure_faults(
    rng: np.random.Generator, programs: Sequence[Program], count: int, dtype: Any
) -> tuple[int, list[str]]:
    """How many programs were refused, and a line for each that JAX takes outside its enclosure."""
    lower, upper, data = instances = jax_calls.random_instances(rng, count, dtype)
    accepted = [program for program in programs if has_a_graph(program, *jax.tree.map(lambda a: a[0], (lower, data)))]

    def enclose(pack: list[Program]) -> Iterator[tuple[Program, np.ndarray, np.ndarray]]:
        def ends(lower: Any, upper: Any, data: Any) -> Any:
            return jg.enclose(lambda *a: [program.call(*a) for program in pack], lower, upper, args=(data,))

        return zip(pack, *jax.tree.map(np.asarray, jax.jit(jax.vmap(ends))(*instances)))

    # Data that come out as NaN void a whole call, so a program that computes data gets a call of its own.
    packs = [[p for p in accepted if not p.computes_data], *([p] for p in accepted if p.computes_data)]
    enclosed, points, faults = (
        [row for pack in packs for row in enclose(pack)],
        jax_calls.points_in(rng, lower, upper, POINTS),
        [],
    )
    if np.mean([np.isfinite(low) for _, low, _ in enclosed]) < 0.5:
        raise RuntimeError("most enclosures are endless, so they show nothing")
    for program, low, high in enclosed:
        (values,), excluded = sampled(program.call, points, data)
        # The enclosure is of real arithmetic, which differs from JAX's by rounding.
        size = 1 + np.nan_to_num(np.abs(values), posinf=0)
        allowance = 64 * max(np.finfo(values.dtype).eps, np.finfo(dtype).eps) * size
        outside = ((values + allowance < low[:, None]) | (values - allowance > high[:, None])) & ~excluded[..., None]
        for k, j, entry in np.argwhere(outside)[:1]:
            given = {name: array[k].tolist() for name, array in data.items()}
            faults.append(
                f"{program.text}[{entry}] is {values[k, j, entry]} at {points[k, j]}, outside "
                f"[{low[k, entry]}, {high[k, entry]}] on {lower[k]} to {upper[k]} with {given}"
            )
    return len(programs) - len(accepted), faults


def solve_faults(
    rng: np.random.Generator, programs: Sequence[Program], count: int, dtype: Any, solver: Any = None
) -> Iterator[str]:
    """Each instance minimises one of the programs. With a `solver` it also gets a linear row.

    The reference is JAX in float64, where float32 arithmetic that cancels is still accurate.
    """
    # A row bounds an infinite side, so those are drawn more often beside one. QBB needs a finite box.
    endless = 0.05 if solver is None else 0 if isinstance(solver, jg.QBB) else 0.15
    lower, upper, data = jax_calls.random_instances(rng, count, dtype, endless)
    data["cap"] = jax_calls.awkward(rng, (count,), 0.4).astype(dtype)
    near = (np.abs(np.nan_to_num([lower, upper], neginf=0, posinf=0)) < 1e3).all((0, 2))
    lower, upper, data = jax.tree.map(lambda a: a[near], (lower, upper, data))
    first = jax.tree.map(lambda a: a[0], (lower, data))
    accepted = [p for p in programs if not p.computes_data and has_a_graph(p, *first)]
    objectives = [lambda x, data, p=p: (p.call(x, data)[0] + x[1] / 4).astype(x.dtype) for p in accepted]
    row = None if solver is None else _LINEAR_ROWS[rng.integers(len(_LINEAR_ROWS))]
    choice = np.arange(len(lower), dtype=np.int32) % len(accepted)

    def solve(k: Any, lower: Any, upper: Any, data: Any) -> jg.Solution:
        objective = functools.partial(lax.switch, k, objectives)
        return jg.minimize(objective, lower, upper, args=(data,), ineq=row, solver=solver, max_steps=200)

    found = jax.tree.map(np.asarray, jax.jit(jax.vmap(solve))(choice, lower, upper, data))
    if not (found.status == jg.Status.OPTIMAL).any():
        raise RuntimeError("no instance was proved, so they show nothing")
    points = np.concatenate([found.x[:, None], jax_calls.points_in(rng, lower, upper, POINTS)], 1).astype(float)
    wide = jax.tree.map(lambda a: a.astype(float) if a.dtype.kind == "f" else a, data)
    excess = sampled(row, points, wide)[0][0] if row else np.zeros(points.shape[:2])
    value, bound, tolerance = found.value[:, None], found.bound[:, None], 1e-9 if dtype == np.float64 else 1e-4
    for k, (program, objective) in enumerate(zip(accepted, objectives)):
        (values,), excluded = sampled(objective, points, wide)
        usable = (choice == k)[:, None] & ~excluded & np.isfinite(points).all(2)
        with np.errstate(invalid="ignore"):
            beaten = usable & (excess <= 0) & np.isfinite(values) & (values + tolerance * (1 + np.abs(values)) < bound)
            untrue = ~((np.abs(values - value) <= 20 * tolerance**0.7 * (1 + np.abs(value))) & (excess <= 1e-3))
        beaten[:, 0] |= (usable & untrue)[:, 0] & (found.status == jg.Status.OPTIMAL)
        for i, j in np.argwhere(beaten)[:1]:
            given = {name: array[i].tolist() for name, array in data.items()}
            yield (
                f"{program.text} is {values[i, j]} at {points[i, j]}, but {jg.Status(found.status[i]).name} with value "
                f"{found.value[i]} and bound {found.bound[i]} on {lower[i]} to {upper[i]} with {given}"
            )


def random_programs(rng: np.random.Generator, count: int) -> list[Program]:
    return [jax_calls.guarded(rng, jax_calls.random_program(rng, rng.integers(1, 4))) for _ in range(count)]


def report(settings: dict[str, Any]) -> str:
    tally: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    searches = {"minimize, on a box": None, "minimize, constrained": jg.BranchAndBound(), "QBB": jg.QBB()}
    plan = ["enclose"] * settings["enclosure_packs"] + list(searches) * settings["solve_packs"]
    for seed, kind in enumerate(plan):
        rng, dtype, count = np.random.default_rng(seed), np.float32 if seed % 2 else np.float64, settings["instances"]
        if kind == "enclose":
            programs = jax_calls.every_call(rng) + random_programs(rng, settings["random_programs"])
            refused, faults = enclosure_faults(rng, programs, count, dtype)
            tally[kind].update(refused=refused)
        else:
            programs = random_programs(rng, settings["programs_in_a_solve"])
            faults = list(solve_faults(rng, programs, count, dtype, searches[kind]))
        tally[kind].update(programs=len(programs), faulty=len(faults))
        print(seed, kind, dtype.__name__, len(faults), *faults, sep="\n  " if faults else " ", flush=True)
    columns = ("programs", "refused", "faulty")
    return harness.table(
        [
            {"search": kind} | {name: f"{tally[kind][name]:,}" for name in columns if name in tally[kind]}
            for kind in tally
        ]
    )
