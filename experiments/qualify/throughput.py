"""The jobs that time warm batches: as they are, as CUDA graphs and at other block widths, each beside its baseline."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators import launches
from experiments.benchmarks import families, quadratic
from experiments.qualify.job import Job, Row, TakeTurn
from jaxopt_global.backend.device import Override, override

README, RING, FIT = "rippled wells 2", "camel on a ring", "a sine fit to 100 points"
# By default the host waits for the device at each test of a loop. These options put the loops into CUDA graphs.
_GRAPHS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    "xla_gpu_graph_min_graph_size": 1,
}
_OPTIONS = {"graphs": _GRAPHS, "graphs without CUB": _GRAPHS | {"xla_gpu_enable_cub_radix_sort": False}}
_COMPARED = 64  # values that a row keeps, to be compared with those of its baseline


class Batch(NamedTuple):
    solve: Callable[..., Any]  # one instance
    draw: Callable[[], tuple[np.ndarray, ...]]  # the instances of the device
    baseline_size: int  # the baseline takes so many of them


def batches(settings: dict[str, Any]) -> dict[str, Batch]:
    sizes = settings["batches"]

    def of_family(family: families.Family, count: int, baseline_size: int) -> Batch:
        return Batch(family.solve, lambda: (family.draw(np.random.default_rng(0), count),), baseline_size)

    def of_qps(n: int, count: int, baseline_size: int) -> Batch:
        return Batch(jg.solve_qp, functools.partial(quadratic.random_qps, n, count), baseline_size)

    def noisy_sines() -> tuple[np.ndarray]:
        rng, shape = np.random.default_rng(0), (sizes["constrained"][0], launches.SWEEPS[FIT].data)
        return (np.sin(rng.uniform(1, 4, (shape[0], 1)) * np.linspace(0, 6, shape[1])) + rng.normal(0, 0.1, shape),)

    return (
        {"README": of_family(families.BOX[README], *sizes["readme"])}
        | {FIT: Batch(launches.SWEEPS[FIT].solve, noisy_sines, sizes["constrained"][1])}
        | {f"QP {n}": of_qps(n, *sizes["qp"]) for n in settings["qp_sizes"]}
        | {name: of_family(family, *sizes["box"]) for name, family in families.BOX.items()}
        | {name: of_family(family, *sizes["constrained"]) for name, family in families.CONSTRAINED.items()}
    )


def jobs(settings: dict[str, Any]) -> list[Job]:
    """Names a variant or a baseline after its batch and a comma. The batches that are tuned come first."""
    every, tuned, found = batches(settings), ("README", RING, FIT, f"QP {settings['qp_sizes'][0]}"), []
    for name in dict.fromkeys([*tuned, *every]):
        batch, is_qp = every[name], name.startswith("QP")
        variants = {name: {}}
        if name in tuned:
            variants |= {f"{name}, {label}": {"options": options} for label, options in _OPTIONS.items()}
            variants |= {f"{name}, width {width}": {"width": width} for width in settings["widths"] if not is_qp}
        baseline = batch._replace(draw=lambda batch=batch: [a[: batch.baseline_size] for a in batch.draw()])
        if is_qp:
            found.append(Job(f"{name}, qpax", functools.partial(_timed, baseline._replace(solve=_by_qpax))))
        else:
            found.append(Job(f"{name}, one core", functools.partial(_timed, baseline), on_one_core=True))
        found += [Job(label, functools.partial(_timed, batch, **how)) for label, how in variants.items()]
    hard = settings["hard"]
    widths = {"hard": None} | {f"hard, width {width}": width for width in hard["widths"]}
    return found + [Job(name, functools.partial(_hard, hard, width)) for name, width in widths.items()]


def _by_qpax(P: Any, q: Any, G: Any, h: Any) -> Any:
    x = quadratic.by_qpax(P, q, G, h)
    return jnp.sum(x * (jnp.sum(P * x, 1) / 2 + q))


def compiled(batch: Batch, options: dict[str, Any] | None = None, width: int | None = None) -> tuple[Any, list[Any]]:
    """Returns the batch's executable and its arguments on the device."""
    data = list(map(jnp.asarray, batch.draw()))
    with override(Override(width=width)):
        return jax.jit(jax.vmap(batch.solve)).lower(*data).compile(options), data


def _timed(batch: Batch, take_turn: TakeTurn, **how: Any) -> Row:
    executable, data = compiled(batch, **how)
    take_turn()
    run, count = harness.repeated(executable, *data), len(data[0])
    row = {"instances": f"{count:,}", "warm, each": harness.duration(run.warm / count), "_each": run.warm / count}
    values = run.result
    if isinstance(found := run.result, jg.Solution):
        steps, values = (
            np.sum(np.asarray(found.stats["steps"]), dtype=float),
            jnp.where(found.success, found.value, jnp.nan),
        )
        row |= {"proved": harness.proved(found), "steps": harness.rounded(steps / count)}
        row |= {"steps a second": harness.rounded(steps / run.warm)}
    return row | {"_values": np.asarray(values)[: min(batch.baseline_size, _COMPARED)].tolist()}


def _hard(settings: dict[str, Any], width: int | None, take_turn: TakeTurn) -> Row:
    """Gives one instance of the rippled wells twice its target's time. A limit of zero only compiles."""
    family = families.wells(settings["variables"])
    tilts = jnp.asarray(family.draw(np.random.default_rng(0), 1)[0])
    with override(Override(width=width)):
        jax.block_until_ready(family.solve(tilts, max_steps=2**31, time_limit=0))
        take_turn()
        found, seconds = harness.clocked(
            lambda: family.solve(tilts, max_steps=2**31, time_limit=2 * settings["seconds"])
        )
    steps = int(found.stats["steps"])
    return {
        "instances": "1",
        "warm, each": harness.duration(seconds),
        "proved": harness.proved(found),
        "steps": f"{steps:,}",
        "steps a second": harness.rounded(steps / seconds),
        "gap": f"{found.gap:.1g}",
        "_each": seconds,
    }


def beside_baselines(rows: dict[str, Row]) -> dict[str, Row]:
    """Adds to each row of this section its speed-up, and a fault if its proved values are not those of the CPU."""

    def compared(key: str, row: Row) -> Row:
        section, name, precision = key.split("/")
        core, peer = (rows.get(f"{section}/{name.split(', ')[0]}, {by}/{precision}", {}) for by in ("one core", "qpax"))
        if "_each" not in row or "_each" not in (baseline := core or peer) or baseline is row:
            return row
        ours, theirs = np.array([row["_values"], baseline["_values"]])
        tolerance = 1e-4 if precision == "float64" else 1e-2
        differ = np.flatnonzero(abs(ours - theirs) > tolerance * (1 + abs(theirs)))
        faults = [f"instances {differ} differ from the CPU's"] * bool(core and len(differ))
        speed_up = baseline["_each"] / row["_each"]
        return row | {"speed-up": harness.rounded(speed_up), "_speed_up": speed_up, "faults": faults}

    return {key: compared(key, row) for key, row in rows.items()}


def targets(rows: dict[str, Row], settings: dict[str, Any]) -> list[Row]:
    """Judges the default settings in float64, once `beside_baselines` has seen the rows."""

    def row_of(name: str) -> Row:
        return rows.get(f"throughput/{name}/float64", {})

    def judged(what: str, names: list[str], least: float) -> Row:
        ratios = [row_of(name).get("_speed_up") for name in names]
        mean = harness.geometric_mean(ratios) if all(ratios) else np.nan
        return {"target": f"{what}: {least} times", "measured": harness.rounded(mean), "met": bool(mean >= least)}

    hard, limit = row_of("hard"), settings["hard"]["seconds"]
    return [
        judged("the README's function, over one core", ["README"], 100),
        judged("the box families", list(families.BOX), 100),
        judged("the constrained families", list(families.CONSTRAINED), 50),
        *(judged(f"QPs in {n} variables, over qpax", [f"QP {n}"], 3) for n in settings["qp_sizes"]),
        {
            "target": f"the rippled wells in {settings['hard']['variables']} variables: proved in {limit} s",
            "measured": f"{hard['proved']} in {hard['warm, each']}" if "_each" in hard else "–",
            "met": hard.get("proved") == "1/1" and hard["_each"] <= limit,
        },
    ]
