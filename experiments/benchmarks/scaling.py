"""Cost against the number of variables, the batch size and the tolerance."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxopt_global as jg
from experiments import harness
from experiments.benchmarks import families
from experiments.harness import duration, rounded


def _row(label: dict[str, Any], run: harness.Timed) -> dict[str, Any]:
    count, nodes = run.result.status.size, run.result.stats["steps"]
    row = {"proved": harness.proved(run.result), "nodes": rounded(nodes.mean()), "first call": duration(run.cold)}
    return harness.logged(
        label | row | {"warm, each": duration(run.warm / count), "a node": duration(run.warm / nodes.sum())}
    )


def cost(settings: dict[str, Any]) -> str:
    def batch(n: int, count: int) -> harness.Timed:
        return harness.timed(
            jax.vmap(families.wells(n).solve), jnp.asarray(families.wells(n).draw(np.random.default_rng(0), count))
        )

    by_size = [_row({"n": n}, batch(n, count)) for n, count in settings["sizes"]]
    by_batch = [_row({"batch, n = 2": f"{count:,}"}, batch(2, count)) for count in settings["batches"]]
    family = families.wells(3)
    params = jnp.asarray(family.draw(np.random.default_rng(0), 1024))

    def solve(params: Any, gap: Any) -> jg.Solution:
        return jax.vmap(lambda p: family.solve(p, atol=gap, rtol=gap))(params)

    by_gap = [_row({"gap, n = 3": f"{gap:.0e}"}, harness.timed(solve, params, gap)) for gap in settings["gaps"]]
    return "\n\n".join(
        map(harness.table, (by_size, by_batch, [{k: v for k, v in row.items() if k != "first call"} for row in by_gap]))
    )
