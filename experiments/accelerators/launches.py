"""What one block of a search and one step of its polish cost on an H100. Run as a module, it fails over a limit."""

import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.accelerators.census import Pass, compile_for_h100, count


class Sweep(NamedTuple):
    solve: Callable[[Any], jg.Solution]
    data: int  # numbers for each instance
    most_kernels: int
    most_decisions: int
    most_bytes: int  # written for a node


def _fit(points: int) -> Sweep:
    times = np.linspace(0, 6, points)

    def misfit(x: Any, seen: Any) -> Any:
        return jnp.mean((x[0] * jnp.sin(x[1] * times + x[2]) - seen) ** 2)

    return Sweep(lambda seen: jg.minimize(misfit, [0, 0.1, -3], [3, 5, 3], args=(seen,)), points, 80, 1, 600 * points)


def _energy(x: Any, p: Any) -> Any:
    return jnp.sum((x**2 - 1) ** 2) + p @ x + 0.3 * jnp.sin(5 * x[0] * x[1])


SWEEPS = {
    "the README's function": Sweep(lambda p: jg.minimize(_energy, [-2, -2], [2, 2], args=(p,)), 2, 60, 1, 1300),
    "the same, outside a disc": Sweep(
        lambda p: jg.minimize(_energy, [-2, -2], [2, 2], args=(p,), ineq=lambda x, _: 1.5 - x @ x), 2, 200, 4, 25_000
    ),
    **{f"a sine fit to {points:,} points": _fit(points) for points in (100, 500, 10_000)},
}


class Counted(NamedTuple):
    name: str
    nodes: int | None  # in a block
    loop: Pass


def counted(sweep: Sweep, instances: int) -> list[Counted]:
    """A block of each search, in the order in which they run, and then a step of the polish."""
    compiled = compile_for_h100(jax.vmap(sweep.solve), jax.ShapeDtypeStruct((instances, sweep.data), float))
    whole = count(compiled.as_text())
    blocks = list(_blocks(whole))
    names = ["groups"] * any("group_" in block.source for block in blocks) + ["first try", "search"]
    names = [*names[: len(blocks) - 1], "search"]
    widths = (int(re.findall(r"blocks_of_(\d+)", block.source)[0]) for block in blocks)
    return [*map(Counted, names, widths, blocks), Counted("polish", None, list(_open_loops(whole))[-1])]


def _blocks(outer: Pass) -> Iterator[Pass]:
    """A pool's loop over rounds has the same name as its loop over blocks."""
    for loop in _open_loops(outer):
        if "blocks_of_" not in loop.source:
            yield from _blocks(loop)
        else:
            yield loop if "group_" in loop.source else next(_open_loops(loop))


def _open_loops(outer: Pass) -> Iterator[Pass]:
    """The outermost ones of unknown length."""
    for loop in outer.loops:
        yield from _open_loops(loop) if loop.trips else [loop]


def excesses(name: str, found: list[Counted]) -> list[str]:
    sweep = SWEEPS[name]
    return [
        f"{name}, {part}: {used:g} {what}, above the limit of {most}"
        for part, nodes, loop in found
        for what, used, most in [
            ("kernels", loop.kernels, sweep.most_kernels),
            ("decisions", loop.decisions, sweep.most_decisions),
            ("bytes a node", loop.written / nodes if nodes else 0, sweep.most_bytes),
        ]
        if used > most
    ]


def estimated_seconds(loop: Pass, costs: dict[str, Any]) -> float:
    """Launches, waits and memory traffic, one after the other. Arithmetic is taken to be free."""
    once = loop.kernels * costs["launch"] + loop.decisions * costs["decision"]
    once += loop.written * (1 + costs["reads_a_write"]) / costs["bandwidth"]
    return once + sum((costs["inner_trips"] - 1) * estimated_seconds(inner, costs) for inner in _open_loops(loop))


def report(settings: dict[str, Any]) -> str:
    def row(name: str, part: str, nodes: int | None, loop: Pass) -> dict[str, Any]:
        found = {"sweep": name, "loop": part, "kernels": f"{loop.kernels:.0f}", "decisions": f"{loop.decisions:.0f}"}
        if nodes:
            found["nodes a block"] = f"{nodes:,}"
            found["written, a node"] = f"{harness.rounded(loop.written / nodes / 1e3)} kB"
            found["estimate: nodes a second"] = f"{float(f'{nodes / estimated_seconds(loop, settings):.1g}'):,.0f}"
        return harness.logged(found)

    return harness.table(
        [row(name, *found) for name in SWEEPS for found in counted(SWEEPS[name], settings["instances"])]
    )


def main() -> int:
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    instances = harness.settings("launches")["instances"]
    found = [line for name in SWEEPS for line in excesses(name, counted(SWEEPS[name], instances))]
    print(*found or ["Every loop is within its limits."], sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
