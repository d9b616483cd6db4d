"""The light forms in which other methods call the LP and QP kernels."""

import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.batch import kernel
from jaxopt_global.core.status import Status
from jaxopt_global.qp.certificate import dual_bound
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.method import is_small
from jaxopt_global.qp.problem import QP, QPState


def solve_safely(lp: QP) -> tuple[Array, Array, Array]:
    """A true bound on an LP (`inf` if it is infeasible), with the point and the multipliers that were reached."""
    return kernel(_solve_safely, fuse=is_small(lp))(lp)


def solve_roughly(problem: QP) -> QPState:
    """An LP or a strictly convex QP, without any check: for steps, which prove nothing."""
    return kernel((DualSimplex() if problem.P is None else DualActiveSet()).unchecked, fuse=is_small(problem))(problem)


def _solve_safely(lp: QP) -> tuple[Array, Array, Array]:
    found = DualSimplex().unchecked(lp)
    empty = found.status == Status.INFEASIBLE
    bound = dual_bound(lp, lp.clip(found.x), found.y, objective=~empty)
    return jnp.where(empty, jnp.where(bound > 0, jnp.inf, -jnp.inf), bound), found.x, found.y
