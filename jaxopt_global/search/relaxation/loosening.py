"""Allows for rounding in the rows that no continuous variable can mend.

`n + 63.1 <= 64.1` misses `n = 1` by 7e-15, which would cost a whole unit. Looser rows keep every bound true.
"""

import jax.numpy as jnp
import numpy as np

from jaxopt_global.core.problem import Problem
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.search.relaxation.lifting import supports

_SHARE = 1e-3  # of the feasibility tolerance


def loosened(lowered: Lowered, problem: Problem) -> Lowered:
    (objective, *rows), graph = lowered.functions, lowered.functions[0].graph
    chosen = [k for k, row in enumerate(rows) if lowered.has_integers or not row.degree]
    if not chosen:
        return lowered
    continuous = np.ones(problem.size, bool) if problem.integers is None else ~problem.integers
    can_mend = (supports([rows[k] for k in chosen], lowered.variables) & continuous).any(1)
    slacks = [graph.datum() for _ in chosen]
    for k, slack in zip(chosen, slacks):
        rows[k] += (-slack).apply("hull", slack).apply("hull", 0.0)
    values = jnp.concatenate([lowered.values, jnp.where(can_mend, 0, _SHARE * problem.tol.feas_tol)])
    return lowered._replace(functions=[objective, *rows], data=[*lowered.data, *slacks], values=values)
