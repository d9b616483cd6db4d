"""Pictures of sweeps and of convergence. They need matplotlib: `pip install ".[plot]"`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxopt_global.core.solution import Solution
from jaxopt_global.core.status import Status
from jaxopt_global.points.points import Points
from jaxopt_global.verification.result import Verification

__all__ = ["convergence", "sweep"]

_MOST_COMPONENTS = 3
_UNPROVED: dict[str, Any] = {
    "marker": "x",
    "color": "crimson",
    "s": 18,
    "linewidths": 1,
    "zorder": 3,
    "label": "not proved",
}
_DOUBTFUL = _UNPROVED | {"marker": "+", "color": "darkorange", "label": "not unique"}
_VERDICTS = {"proved": "#4477aa", "refuted": "#ee6677", "undecided": "#bbbbbb"}


def _panels(count: int) -> tuple[Any, Any]:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError("pictures need matplotlib; install this package with its 'plot' extra") from error
    figure = Figure(figsize=(4.2 * count, 3.5), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def sweep(params: Any, solutions: Solution | Points | Verification) -> Any:
    """Draws a batch against one or two parameters, with unproved instances marked.

    Args:
        params: an array with one or two columns, or a dict of one or two named vectors.
        solutions: of a `Solution` it shows the value and the minimiser. Of `Points` it shows the branches over one
            parameter, and their number over two. Of a `Verification` it shows what is proved, refuted or undecided.

    Returns:
        A matplotlib figure.
    """
    if not isinstance(params, Mapping):
        columns = np.asarray(params).reshape(len(params), -1).T
        params = {f"p[{k}]" if len(columns) > 1 else "p": column for k, column in enumerate(columns)}
    names, axes = list(params), [np.asarray(column, float) for column in params.values()]
    if len(axes) not in (1, 2) or any(axis.shape != solutions.status.shape or axis.ndim != 1 for axis in axes):
        raise ValueError(
            f"params must be one or two vectors of shape {solutions.status.shape}, got {[a.shape for a in axes]}"
        )
    draw: Any = {Points: _of_points, Verification: _of_claims}.get(type(solutions), _of_solutions)
    figure = draw(axes, solutions)
    for panel in (panel for panel in figure.axes if panel.get_title()):
        panel.set(xlabel=names[0], ylabel=names[1] if len(names) > 1 else None)
    return figure


def _components(x: Any, batch: tuple[int, ...]) -> dict[str, np.ndarray]:
    flat = np.concatenate([np.reshape(leaf, (*batch, -1)) for leaf in jax.tree.leaves(x)], -1)
    return {f"x[{k}]": flat[..., k] for k in range(min(flat.shape[-1], _MOST_COMPONENTS))}


def _mark(panel: Any, across: np.ndarray, up: np.ndarray, where: np.ndarray, style: dict[str, Any]) -> None:
    if where.any():
        panel.scatter(across[where], up[where], **style)
        panel.legend(loc="upper right")


def _of_solutions(axes: list[np.ndarray], solutions: Solution) -> Any:
    found, unproved = np.isfinite(solutions.value), np.asarray(solutions.status != Status.OPTIMAL)
    shown = {"value": np.asarray(solutions.value)} | _components(solutions.x, found.shape)
    figure, panels = _panels(len(shown))
    for panel, (title, values) in zip(panels, shown.items()):
        values = np.where(found, values, np.nan)
        if len(axes) == 1:
            panel.plot(axes[0], values, ".", markersize=3)
            heights = np.where(found, values, values[found].min() if found.any() else 0)
        else:
            figure.colorbar(_map(panel, axes[0], axes[1], values), ax=panel)
            heights = axes[1]
        _mark(panel, axes[0], heights, unproved, _UNPROVED)
        panel.set(title=title)
    return figure


def _of_points(axes: list[np.ndarray], points: Points) -> Any:
    found, unproved = np.asarray(points.found), ~np.asarray(points.success)
    doubtful, counts = found & ~np.asarray(points.unique), found.sum(1)
    if len(axes) == 2:
        figure, (panel,) = _panels(1)
        from matplotlib import colormaps

        levels = np.arange(counts.min(), counts.max() + 1)
        steps = {"cmap": colormaps["viridis"].resampled(len(levels)), "vmin": levels[0] - 0.5, "vmax": levels[-1] + 0.5}
        figure.colorbar(
            _map(panel, axes[0], axes[1], counts, **steps), ax=panel, ticks=levels[:: len(levels) // 10 + 1]
        )
        _mark(panel, axes[0], axes[1], doubtful.any(1), _DOUBTFUL)
        _mark(panel, axes[0], axes[1], unproved, _UNPROVED)
        panel.set(title="count")
        return figure
    shown, across = _components(points.x, found.shape), np.broadcast_to(axes[0][:, None], found.shape)
    figure, panels = _panels(len(shown))
    for panel, (title, values) in zip(panels, shown.items()):
        panel.plot(across[found], values[found], ".", markersize=3)
        _mark(panel, across, values, doubtful, _DOUBTFUL)
        _mark(panel, axes[0], np.full(len(found), values[found].min() if found.any() else 0), unproved, _UNPROVED)
        panel.set(title=title)
    return figure


def _of_claims(axes: list[np.ndarray], claims: Verification) -> Any:
    verdicts = np.where(claims.proved, 0, np.where(claims.refuted, 1, 2))
    figure, (panel,) = _panels(1)
    from matplotlib.colors import ListedColormap

    colours = {"cmap": ListedColormap(list(_VERDICTS.values())), "vmin": -0.5, "vmax": 2.5}
    if len(axes) == 1:
        panel.scatter(axes[0], verdicts, c=verdicts, s=12, **colours)
        panel.set_yticks(range(3), _VERDICTS)
    else:
        figure.colorbar(_map(panel, axes[0], axes[1], verdicts, **colours), ax=panel).set_ticks(
            range(3), labels=list(_VERDICTS)
        )
    panel.set(title="verdict")
    return figure


def _map(panel: Any, first: np.ndarray, second: np.ndarray, values: np.ndarray, **colours: Any) -> Any:
    (across, column), (up, row) = (np.unique(axis, return_inverse=True) for axis in (first, second))
    if len(across) * len(up) != len(values) or min(len(across), len(up)) < 2:
        return panel.scatter(first, second, c=values, s=8, **colours)
    grid = np.full((len(up), len(across)), np.nan)
    grid[row, column] = values
    return panel.pcolormesh(across, up, grid, shading="nearest", rasterized=True, **colours)


def convergence(solve: Callable[[Any], Solution], steps: Sequence[int] | None = None) -> Any:
    """Draws value, bound and gap against steps. Each point is a run of its own, so the value need not fall at every
    one.

    Args:
        solve: takes `max_steps`, and solves one problem.
        steps: the limits to run it with.

    Returns:
        A matplotlib figure.
    """
    solve = jax.jit(solve)
    runs: list[Solution] = []
    for limit in np.unique(np.geomspace(1, 10**6, 60).astype(int)) if steps is None else steps:
        runs.append(solve(np.int32(limit)))
        if runs[-1].status != Status.MAX_STEPS:
            break
    taken, value, bound, gap = np.array([[run.stats["steps"], run.value, run.bound, run.gap] for run in runs]).T
    figure, (left, right) = _panels(2)
    for label, series in (("value", value), ("bound", bound)):
        left.plot(taken, np.where(np.isfinite(series), series, np.nan), ".-", drawstyle="steps-post", label=label)
    left.set(xlabel="steps", title=Status(int(runs[-1].status)).name)
    left.legend()
    right.semilogy(
        taken, np.where(np.isfinite(gap), np.maximum(gap, 1e-16), np.nan), ".-", drawstyle="steps-post", color="0.3"
    )
    right.set(xlabel="steps", title="gap")
    return figure
