"""The default for LP and QP: the fastest method first, then a sturdier one for the lanes that it did not prove."""

import dataclasses

from jaxopt_global.core.records import choose
from jaxopt_global.core.status import Status
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.problem import QP, QPState


def solve_by_default(problem: QP, bounds: bool = True) -> QPState:
    tol = problem.tol
    fast = DualSimplex() if problem.P is None else DualActiveSet(bounds=bounds)
    # The fast methods have no rule against cycling, so they get only a share of a generous limit.
    share = dataclasses.replace(tol, max_steps=tol.max_steps.clip(max=20 + 10 * len(problem.low)))
    first = fast.run(dataclasses.replace(problem, tol=share))
    closed = first.value - first.bound <= tol.allowed_gap(first.value)
    settled = (
        (closed & (first.status == Status.OPTIMAL))
        | (first.status == Status.INFEASIBLE)
        | (first.status == Status.INVALID)
    )
    again = ~settled & (first.steps < tol.max_steps)
    rest = dataclasses.replace(tol, max_steps=tol.max_steps - first.steps)
    second = AdaptiveMethod().run(dataclasses.replace(problem, tol=rest), wanted=again)
    return choose(again, dataclasses.replace(second, steps=first.steps + second.steps), first)
