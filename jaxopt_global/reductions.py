"""Rewritings of other problems as concave or reverse-convex ones (Benacer, 1986), and the way back.

Each function returns a `Reduction`, whose `solve` takes the keywords of `minimize` that concern the solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxopt_global.backend.records import detach
from jaxopt_global.concave.minimize_concave import minimize_concave
from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.core.function import trace
from jaxopt_global.core.layout import flatten_box
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import require
from jaxopt_global.core.status import Status
from jaxopt_global.enclosure.enclose import enclose
from jaxopt_global.enclosure.graph.linearity import is_affine
from jaxopt_global.entry_points.minimize import minimize
from jaxopt_global.entry_points.minimize_convex import minimize_convex
from jaxopt_global.entry_points.solve_qp import solve_lp
from jaxopt_global.numerics import linalg as la
from jaxopt_global.polytope import vertices
from jaxopt_global.polytope.corners import cheapest_vertex, corner_at, enclosing_simplex
from jaxopt_global.polytope.polyhedron import Polyhedron
from jaxopt_global.polytope.rows import half_spaces
from jaxopt_global.reverse_convex.minimize_reverse_convex import minimize_reverse_convex

__all__ = [
    "Reduction",
    "absolute_sum",
    "bilinear",
    "blending",
    "canonical_form",
    "convex_equalities",
    "dc_fractional",
    "linear_complementarity",
    "zero_one",
]

Map = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Reduction:
    """A rewritten problem, `entry(*arguments, ineq=ineq, eq=eq)`, whose point `recover` maps back."""

    entry: Callable[..., Solution]
    arguments: tuple[Any, ...]
    ineq: Map | None = None
    eq: Map | None = None
    recover: Callable[[Array], Any] = lambda x: x
    is_exact: Callable[[Solution], Any] = lambda solution: True
    differentiate: Callable[[Solution], Solution] = lambda solution: solution  # where the rewriting lost derivatives

    def solve(self, **options: Any) -> Solution:
        """Takes the keywords of its entry point, and returns a `Solution` in the original variables.

        The multipliers are those of the rewritten problem.
        """
        solution = self.entry(*self.arguments, ineq=self.ineq, eq=self.eq, **options)
        wrong = solution.success & ~jnp.asarray(self.is_exact(solution))
        status, bound = (
            jnp.where(wrong, Status.INVALID.value, solution.status),
            jnp.where(wrong, -jnp.inf, solution.bound),
        )
        recovered = dataclasses.replace(
            solution,
            x=self.recover(solution.x),
            status=status,
            bound=bound,
            gap=jnp.where(wrong, jnp.inf, solution.gap),
            derivative_trusted=solution.derivative_trusted & ~wrong,
        )
        return self.differentiate(recovered)


def _idle(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Widens bounds that constraints imply. They come from enclosures, so a derivative could not follow them."""
    margin = 1e-3 * (upper - lower + jnp.abs(lower) + jnp.abs(upper))
    return detach((lower - margin, upper + margin))


def _floats(*values: Any) -> list[Array]:
    return [jnp.asarray(value) * 1.0 for value in values]


def _rows(function: Map | None, x: Array) -> Array:
    return x[:0] if function is None else jnp.ravel(jnp.asarray(function(x)))


def _cheapest(cost: Array, lower: Any, upper: Any, rows: Any = None, sides: Any = None) -> Solution:
    return solve_lp(cost, rows, sides, lb=lower, ub=upper)


def _linear(matrix: Any, side: Any) -> Map | None:
    return None if matrix is None else lambda x: jnp.asarray(matrix) @ x - jnp.asarray(side)


def canonical_form(
    g: Map, h: Map, lower: Any, upper: Any, *, ineq: Map | None = None, eq: Map | None = None
) -> Reduction:
    """Adds two variables to a DC problem, which make its objective linear and leave one reverse-convex constraint.

    Args:
        g, h: convex functions. The objective is `g(x)[0] - h(x)[0]`, and `g(x)[1:] - h(x)[1:] <= 0`.
        lower, upper: a finite box.
        ineq, eq: convex and linear constraints.

    Returns:
        A `Reduction`.
    """
    _, lower, upper = flatten_box(lower, upper)
    (z_low, t_low), (z_high, t_high) = enclose(
        lambda x: (_rows(g, x)[0] - _rows(h, x)[0], _rows(h, x).sum()), lower, upper
    )

    def convex_rows(v: Array) -> Array:
        x, (z, t), concave = v[:-2], v[-2:], _rows(h, v[:-2])
        rows = _rows(g, x) + (concave.sum() - concave) - t
        return jnp.concatenate([rows[:1] - z, rows[1:], _rows(ineq, x)])

    box = jnp.append(lower, jnp.stack([z_low - 1, t_low - 1])), jnp.append(upper, jnp.stack([z_high + 1, t_high + 1]))
    arguments = lambda v: v[-2], lambda v: _rows(h, v[:-2]).sum() - v[-1], *box
    return Reduction(minimize_reverse_convex, arguments, convex_rows, lambda v: _rows(eq, v[:-2]), lambda v: v[:-2])


def convex_equalities(fun: Map, equalities: Map, lower: Any, upper: Any, *, ineq: Map | None = None) -> Reduction:
    """Rewrites convex equalities as inequalities: each is at most zero, and their sum at least zero.

    Args:
        fun: the objective.
        equalities: a convex function whose outputs must be zero.
        lower, upper, ineq: as for `minimize`.

    Returns:
        A `Reduction`.
    """
    arguments = fun, lambda x: _rows(equalities, x).sum(), lower, upper
    return Reduction(
        minimize_reverse_convex, arguments, lambda x: jnp.concatenate([_rows(equalities, x), _rows(ineq, x)])
    )


def blending(cost: Any, interactions: Any, linear: Any, low: Any, high: Any, *, most: Any = 1.0) -> Reduction:
    """Poses the cheapest blend with `low <= x @ interactions @ x + linear @ x <= high`, whose fractions add up to 1.

    Args:
        cost: of each ingredient.
        interactions, linear: a matrix and a row for each property.
        low, high: an infinite entry leaves that side free.
        most: the largest fraction of each ingredient.

    Returns:
        A `Reduction`.
    """
    cost, interactions, linear, low, high = _floats(cost, interactions, linear, low, high)
    n, symmetric = len(cost), (interactions + interactions.swapaxes(1, 2)) / 2
    # Each property is scaled to eigenvalues of at most 1, so that one |x|^2 makes them all convex.
    scale = detach(jnp.abs(symmetric).sum(2).max(1))
    scale = jnp.where(scale > 0, jnp.minimum(scale, 1e30), 1)

    def convex_rows(v: Array) -> Array:
        x = v[:n]
        properties = ((symmetric @ x + linear) @ x) / scale
        return jnp.concatenate([properties - high / scale, low / scale - properties]) + x @ x - v[n]

    box = jnp.append(jnp.zeros_like(cost), 1 / n), jnp.append(jnp.broadcast_to(jnp.asarray(most, cost.dtype), n), 1)
    arguments = lambda v: cost @ v[:n], lambda v: v[:n] @ v[:n] - v[n], *box
    return Reduction(minimize_reverse_convex, arguments, convex_rows, lambda v: v[:n].sum() - 1, lambda v: v[:n])


def absolute_sum(C: Any, d: Any, lower: Any, upper: Any, *, G: Any = None, h: Any = None) -> Reduction:
    """Poses the maximum of `sum(abs(C @ x - d))` as a concave problem.

    Args:
        C, d: the residuals.
        lower, upper: a finite box.
        G, h: the rows `G @ x <= h`.

    Returns:
        A `Reduction`, whose solution's value is minus that sum.
    """
    (C, d), (_, lower, upper) = _floats(C, d), flatten_box(lower, upper)
    least, most = _idle(*enclose(lambda x: C @ x - d, lower, upper))

    def parts(v: Array) -> list[Array]:
        return jnp.split(v, [len(lower), len(lower) + len(d)])

    box = jnp.pad(lower, (0, 2 * len(d))), jnp.concatenate([upper, jnp.maximum(most, 0), jnp.maximum(-least, 0)])
    arguments = lambda v: -v[len(lower) :].sum(), lambda v: -jnp.minimum(*parts(v)[1:]).sum(), *box
    return Reduction(
        minimize_reverse_convex,
        arguments,
        lambda v: _rows(_linear(G, h), parts(v)[0]),
        lambda v: C @ parts(v)[0] - d - parts(v)[1] + parts(v)[2],
        lambda v: parts(v)[0],
    )


def dc_fractional(
    numerator: Map,
    denominator: Map,
    lower: Any,
    upper: Any,
    *,
    ineq: Map | None = None,
    shape: Literal["convex", "concave"] | None = None,
    positive: bool = True,
) -> Reduction:
    """Rewrites one ratio through `t = 1 / denominator(x)` and `y = t * x` (Charnes and Cooper, 1962).

    Args:
        numerator, denominator: `enclose` must show the second positive on the box.
        lower, upper, ineq: a finite box, and constraints as for `minimize`.
        shape: that of the numerator, which makes the result a convex or a concave problem. Without it nothing is
            assumed.
        positive: whether the least ratio is. The denominator must then be concave, and otherwise convex. A wrong answer
            here gives `INVALID`.

    Returns:
        A `Reduction`.
    """
    require(shape in (None, "convex", "concave"), f"shape must be 'convex', 'concave' or None, got {shape!r}")
    _, lower, upper = flatten_box(lower, upper)
    least, most = enclose(denominator, lower, upper)
    t = jnp.where(least > 0, jnp.stack([1 / most, 1 / least]), jnp.nan)

    def perspective(function: Map | None) -> Map:
        """`t * function(y / t)`. That of an affine function is written so that it is seen to be affine."""
        if is_affine(trace(lambda x: _rows(function, x), lower)).all():
            return lambda v: _rows(function, v[:-1]) + (v[-1] - 1) * _rows(function, jnp.zeros_like(lower))
        return lambda v: v[-1] * _rows(function, v[:-1] / v[-1])

    def concave_everywhere(v: Array) -> Array:
        """The classical methods look beyond the set, and a perspective is concave only where t is positive."""
        return jnp.where(v[-1] > 0, perspective(numerator)(v), -jnp.inf)

    def rows(v: Array) -> Array:
        return jnp.concatenate([lower * v[-1] - v[:-1], v[:-1] - upper * v[-1], perspective(ineq)(v)])

    def recover(v: Array) -> Array:
        return jnp.clip(v[:-1] / v[-1], lower, upper)

    y_box = _idle((t[:, None] * lower).min(0), (t[:, None] * upper).max(0))
    box = jnp.append(y_box[0], 0.999 * t[0]), jnp.append(y_box[1], 1.001 * t[1])  # t stays positive
    if shape is None:
        return Reduction(
            minimize, (perspective(numerator), *box), rows, lambda v: perspective(denominator)(v) - 1, recover
        )
    return Reduction(
        functools.partial(minimize_convex, solver=Bundle()) if shape == "convex" else minimize_concave,
        (perspective(numerator) if shape == "convex" else concave_everywhere, *box),
        lambda v: jnp.append(rows(v), (1 - perspective(denominator)(v)) * (1 if positive else -1)),
        recover=recover,
        is_exact=lambda solution: (solution.value > 0) == positive,
    )


def zero_one(
    c: Any, G: Any = None, h: Any = None, A: Any = None, b: Any = None, *, penalty: float | None = None
) -> Reduction:
    """Poses the minimum of `c @ x` over x in {0, 1}, as `sum(x * (x - 1)) >= 0` on the unit box.

    Args:
        c, G, h, A, b: as for `solve_lp`.
        penalty: moves that sum into a concave objective. One too small to force whole numbers gives `INVALID`.

    Returns:
        A `Reduction`.
    """
    (c,) = _floats(c)
    box, rows = (jnp.zeros_like(c), jnp.ones_like(c)), (_linear(G, h), _linear(A, b))
    if penalty is None:
        return Reduction(
            minimize_reverse_convex, (lambda x: c @ x, lambda x: jnp.sum(x**2 - x), *box), *rows, jnp.round
        )
    arguments = lambda x: c @ x + penalty * jnp.sum(x - x**2), *box
    return Reduction(
        minimize_concave,
        arguments,
        *rows,
        jnp.round,
        lambda solution: jnp.abs(solution.x - solution.x.round()).max() < 1e-4,
    )


def bilinear(
    c: Any, d: Any, Q: Any, x_set: tuple[Any, ...], y_set: tuple[Any, ...], *, capacity: int = 32
) -> Reduction:
    """Poses the minimum of `c @ x + d @ y + x @ Q @ y`. The minimum over the vertices of y's polytope is concave in x.

    Args:
        c, d, Q: the objective.
        x_set, y_set: polytopes, each `(lower, upper)` or `(lower, upper, G, h)`.
        capacity: more of those vertices than this give `INVALID`.

    Returns:
        A `Reduction`, whose solution's `x` is the pair (x, y).
    """
    c, d, Q = _floats(c, d, Q)
    _, lower, upper = flatten_box(*y_set[:2])
    rows, sides = _floats(*y_set[2:]) or (jnp.zeros_like(lower)[None], jnp.ones_like(lower[:1]))
    region = detach(Polyhedron(half_spaces(rows, sides), lower, upper))
    simplex = vertices.simplex(
        enclosing_simplex(region, corner_at(region.faces(), cheapest_vertex(region, 0 * region.lower)[0])),
        capacity,
        2 * (len(d) + len(rows)),
    )
    polytope = vertices.cut_all(simplex, region.faces())
    corners = jnp.where(polytope.alive[:, None], polytope.points, polytope.points[jnp.argmax(polytope.alive)])
    corners = jnp.where(polytope.overflowed | ~polytope.alive.any(), jnp.nan, corners)

    def costs(x: Array) -> Array:
        return la.matmul(corners, d) + la.matmul(la.matmul(corners, Q.T), x)

    def differentiate(solution: Solution) -> Solution:
        """The vertices do not move with y's polytope. But each of x and y solves an LP, given the other."""
        x, y = detach(solution.x)
        of_y = _cheapest(d + la.matmul(x, Q), *y_set)
        of_x = _cheapest(c + la.matmul(Q, of_y.x), *x_set)
        moving = (of_x.x, of_y.x), of_x.value + la.matmul(d, of_y.x), of_x.multipliers
        is_same = jnp.allclose(of_x.x, x, 1e-3, 1e-3) & jnp.allclose(of_y.x, y, 1e-3, 1e-3)

        def with_slopes_of(value: Array, twin: Array) -> Array:
            return detach(value) + jnp.where(jnp.isfinite(twin + solution.value), twin - detach(twin), 0)

        found = solution.x, solution.value, solution.multipliers
        pair, value, multipliers = jax.tree.map(with_slopes_of, found, moving)
        trusted = is_same & jnp.isfinite(value) & of_x.derivative_trusted & of_y.derivative_trusted
        return dataclasses.replace(solution, x=pair, value=value, multipliers=multipliers, derivative_trusted=trusted)

    rows_of_x = _linear(*x_set[2:]) if x_set[2:] else None
    return Reduction(
        minimize_concave,
        (lambda x: c @ x + costs(x).min(), *x_set[:2]),
        rows_of_x,
        recover=lambda x: (x, corners[jnp.argmin(costs(x))]),
        differentiate=differentiate,
    )


def linear_complementarity(M: Any, q: Any, upper: Any) -> Reduction:
    """Poses the search for `z >= 0` with `w = M @ z + q >= 0` and `z @ w == 0`.

    Args:
        M, q: the matrix and the vector.
        upper: a bound on z.

    Returns:
        A `Reduction`, whose minimum is 0 just if there is such a z.
    """
    M, q = _floats(M, q)
    return Reduction(
        minimize_concave, (lambda z: jnp.minimum(z, M @ z + q).sum(), jnp.zeros_like(q), upper), lambda z: -(M @ z + q)
    )
