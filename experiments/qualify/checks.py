"""The jobs that look for a false bound: in single operations, in the README's sweep and in random problems."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators import products, rounding
from experiments.benchmarks import families
from experiments.qualify.job import Job, Row, TakeTurn, untimed
from experiments.searches import random_problems as make
from experiments.searches import soundness
from jaxopt_global.cli.main import main


def rounding_jobs(settings: dict[str, Any]) -> list[Job]:
    own = settings["rounding"]
    return [Job("products", untimed(_products))] + [
        Job(f"{label} from {names[0]}", untimed(_budgets, engine, names, own))
        for label, engine in (("intervals", rounding.by_intervals), ("models", rounding.by_models))
        for names in rounding.in_groups(own["group"])
    ]


def _products() -> Row:
    failed = [name for name, holds in products.CHECKS.items() if not holds(np.random.default_rng(0))]
    return {"operations": len(products.CHECKS), "faults": [f"over budget: {name}" for name in failed]}


def _budgets(engine: Callable[..., Any], names: list[str], settings: dict[str, Any]) -> Row:
    found = engine(names, settings)
    return {
        "operations": ", ".join(names),
        "points": sum(map(len, found.values())),
        "subnormals": "kept" if rounding.keeps_subnormals(jnp.zeros(()).dtype) else "flushed",
        "faults": rounding.faults(found),
    }


def sweep_jobs(settings: dict[str, Any]) -> list[Job]:
    return [Job("wells.toml", functools.partial(_readme_sweep, settings["sweep_side"]))]


def _readme_sweep(side: int, take_turn: TakeTurn) -> Row:
    """Runs the command twice, and compares some of its results with the least value on a grid."""
    configs, flags = harness.ROOT / "configs", ["--float32"] * (jnp.zeros(()).dtype == np.float32)
    with tempfile.TemporaryDirectory() as folder:
        config, output = Path(folder, "wells.toml"), Path(folder, "wells.npz")
        config.write_text((configs / config.name).read_text().replace("count = 128", f"count = {side}"))
        Path(folder, "wells.py").write_text((configs / "wells.py").read_text())
        command = ["sweep", str(config), "--output", str(output), *flags]
        main(command)
        take_turn()
        code, seconds = harness.clocked(main, command)
        with np.load(output) as results:
            tilts = np.stack([results["tilt_x"].ravel(), results["tilt_y"].ravel()], 1)
            values, bounds, statuses = (results[name].ravel() for name in ("value", "bound", "status"))
    grid, rows = np.meshgrid(*[np.linspace(-2, 2, 201)] * 2), np.arange(0, len(tilts), side + 1)
    least = np.array([families.wells(2).objective(grid, tilt, np).min() for tilt in tilts[rows]])
    wrong = rows[~((bounds[rows] <= least + 1e-6) & (values[rows] <= least + 1e-3))]
    return {
        "proved": f"{np.sum(statuses == 'OPTIMAL')}/{len(statuses)}",
        "the whole command, compiled": harness.duration(seconds),
        "faults": [f"the command ended with {code}"] * bool(code) + [f"a grid beats row {k}" for k in wrong[:3]],
    }


def search_jobs(settings: dict[str, Any]) -> list[Job]:
    """Plans boxes and constraints by both engines and in groups, then the default method of every other class."""
    own = settings["search"]
    batch, small = own["batch"], own["small_batch"]
    formulas = [make.box] * own["box"] + [make.constrained] * own["constrained"]
    others = (
        make.quadratic,
        make.nonsmooth_convex,
        make.semi_infinite,
        make.fractional,
        make.concave,
        make.reverse_convex,
    )
    trials = [
        *((maker, batch, (soundness.instances, soundness.neighbours)[k % 2]) for k, maker in enumerate(formulas)),
        *((functools.partial(maker, engine="taylor"), small, soundness.instances) for maker in dict.fromkeys(formulas)),
        *((functools.partial(maker, solver=None), small, soundness.instances) for maker in others),
    ]
    return [Job(str(seed), untimed(_search, seed, *trial, own["most_steps"])) for seed, trial in enumerate(trials)]


def _search(seed: int, maker: Callable[..., Any], count: int, draw: soundness.Draw, most_steps: int) -> Row:
    dtype = jnp.zeros(()).dtype
    trial = maker(rng := np.random.default_rng([seed, dtype.itemsize]))
    statuses, found = soundness.run_trial(trial, rng, count, dtype, most_steps, draw)
    proved = int(np.sum(statuses == jg.Status.OPTIMAL))
    return {"class": trial.kind, "instances": count, "OPTIMAL": proved, "faults": found[:10]}
