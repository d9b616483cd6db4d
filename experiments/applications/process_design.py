"""The Pyomo model of `configs/plant.py` over a grid of prices, beside a loop that solves it anew with SCIP."""

import functools
import runpy
from typing import Any

import jax
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import peers
from experiments.harness import duration, rounded

_DESIGNS = "mild", "hot", "mild, with a column", "hot, with a column"


def _draw(prices: dict[str, np.ndarray], found: jg.Solution, side: int) -> None:
    from matplotlib.colors import ListedColormap
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    figure, colours = Figure(figsize=(6.4, 3.6), layout="constrained"), ["#a6cee3", "#fdbf6f", "#1f78b4", "#e66101"]
    feed, steam, design = (
        np.reshape(column, (side, side))
        for column in (*prices.values(), found.x["reactor[hot]"] + 2 * found.x["column"])
    )
    panel = figure.subplots()
    panel.pcolormesh(feed, steam, design, cmap=ListedColormap(colours), vmin=0, vmax=3)
    lines = panel.contour(feed, steam, np.reshape(found.value, (side, side)), colors="k", linewidths=0.5)
    panel.clabel(lines, fontsize=7)
    panel.set(xlabel="price of feed", ylabel="price of steam", title="The cheapest design, and its cost")
    figure.legend(handles=[Patch(color=c, label=name) for c, name in zip(colours, _DESIGNS)], loc="outside right")
    figure.savefig(harness.ROOT / "docs" / "images" / "plant.png", dpi=100)


def report(settings: dict[str, Any]) -> str:
    model: Any = jg.from_pyomo(runpy.run_path(str(harness.ROOT / "configs" / "plant.py"))["model"])
    side, count = settings["side"], settings["peer_instances"]
    grid = np.meshgrid(np.linspace(0.2, 12, side), np.linspace(0.2, 8, side), indexing="ij")
    prices = dict(zip(model.parameters, map(np.ravel, grid)))
    run = harness.timed(jax.vmap(model.solve), prices)
    _draw(prices, run.result, side)
    chosen = np.random.default_rng(0).choice(side**2, count, replace=False)

    def by_scip(k: int) -> peers.PeerResult:
        stated = functools.partial(peers.stated, model, parameters=[float(p[chosen[k]]) for p in prices.values()])
        return peers.scip(stated, *model.ends(model.bounds), 1e-6, 10, model.integrality)

    theirs = list(map(by_scip, range(count)))
    each, scip = run.warm / side**2, np.median([answer.seconds for answer in theirs])
    agree = np.isclose([answer.value for answer in theirs], np.asarray(run.result.value)[chosen], 1e-4)
    row = {"proved": harness.proved(run.result), "nodes": rounded(run.result.stats["steps"].mean())}
    row |= {"first call": duration(run.cold), "warm, each": duration(each), "SCIP, median": duration(scip)}
    row |= {"speed-up": rounded(scip / each), "agree": f"{agree.sum()}/{count}"}
    return harness.table([row | {"break-even batch": harness.break_even(run, side**2, scip)}])
