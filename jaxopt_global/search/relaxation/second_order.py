"""Bounds a node by a second-order expansion of its Lagrangian. Nodes are on the last axis.

A linear relaxation leaves a cluster of nodes around a minimiser, and this bound closes them. A few steps of SQP choose
the centre and the multipliers, and any choice gives a true bound.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.fusing import computed_once, fused, stored
from jaxopt_global.backend.records import with_tables
from jaxopt_global.enclosure.graph import regularity
from jaxopt_global.enclosure.graph.derivatives import Differentiator
from jaxopt_global.enclosure.graph.entropy import with_split_logarithms
from jaxopt_global.enclosure.graph.lagrangian import lagrangian
from jaxopt_global.enclosure.graph.lowered import Lowered
from jaxopt_global.enclosure.graph.tape import Tape
from jaxopt_global.enclosure.interval import Interval, down, up
from jaxopt_global.local import newton
from jaxopt_global.numerics import linalg as la
from jaxopt_global.numerics.loops import each_column, if_needed
from jaxopt_global.numerics.precision import epsilon, underflow
from jaxopt_global.search.box.centred_forms import Taylor
from jaxopt_global.search.quadratic import on_box
from jaxopt_global.search.quadratic.cube import Quadratic
from jaxopt_global.search.quadratic.on_box import Frame, Relaxation

_STEPS = 2
_STIFFNESS = 30  # of a spring on a constraint, over the Lagrangian's
_SHARE_OF_ROOM = 0.25  # that the springs may cost


def pays(variables: int, operations: int) -> bool:
    """A small problem has a small cluster and cheap LPs, and is better off compiling less."""
    return operations > 0 and (variables >= 6 or operations > 24) and variables <= 40


class _Expanded(NamedTuple):
    """The Lagrangian's Hessian, the flags and the remainders hold on the box, and the others at the centre."""

    irregular: Any  # for each function
    value: Any
    slope: Any
    hessian: Any
    gradient: Any  # of the objective
    rows: Any
    jacobian: Any
    remainders: Any  # what each row adds to its tangent


@with_tables
class SecondOrder:
    def __init__(self, lowered: Lowered) -> None:
        functions, (inequalities, variables, data) = with_split_logarithms(lowered.functions), lowered[1:4]
        (objective, *rows), graph, calculus = functions, variables[0].graph, Differentiator(variables)
        centre, steps = ([graph.variable() for _ in variables] for _ in range(2))
        weighted, weights = lagrangian(functions)
        renamed = dict(zip(variables, centre))

        def at_centre(nodes: Any) -> np.ndarray:
            nodes = np.array(nodes, object)
            return np.array(graph.substitute(list(nodes.flat), renamed), object).reshape(nodes.shape)

        jacobian = calculus.jacobian(rows)
        tangents = at_centre(jacobian)
        # By the mean-value theorem. For a quadratic, the mean slope is halfway.
        remainders = [
            graph.total((slope - tangent) * step for slope, tangent, step in zip(*both, steps))
            * (0.5 if row.degree == 2 else 1.0)
            for row, *both in zip(rows, jacobian, tangents)
        ]
        irregular = list(map(regularity.irregular(graph, "outside", "breaks", "kinks"), functions))
        value, slope, gradient = map(at_centre, (weighted, *map(calculus.gradient, (weighted, objective))))
        hessian = calculus.hessian(weighted)
        outputs = _Expanded(irregular, value, slope, hessian, gradient, at_centre(rows), tangents, remainders)
        self._tape = Tape([variables, centre, steps, weights, data], outputs)
        self._equality = np.arange(len(rows)) >= inequalities

    def __call__(self, box: Interval, start: Array, data: Array, wanted: Array, cutoff: Array) -> Relaxation:
        """Its point is where SQP has got to from `start`."""

        def relax() -> Relaxation:
            table, centre, y = fused(self._expand)(box, start, data, wanted)
            return fused(self._bound)(table, box, centre, y, wanted, cutoff)._replace(point=centre)

        unknown = jnp.full_like(start, jnp.nan)
        return if_needed(
            la.some(wanted), relax, lambda: Relaxation(jnp.full_like(cutoff, -jnp.inf), box, unknown, start)
        )

    def _expand(self, box: Interval, start: Array, data: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """The tape's table for the box, the centre and the multipliers."""

        def visit(k: Array, carry: tuple[Array, Array, newton.Direction]) -> tuple[Array, Array, newton.Direction]:
            table, x, last = carry
            found = self._tape.read(table)
            at = _Expanded(*(part.lo / 2 + part.hi / 2 for part in found))
            known = (la.finite_or(part, 0) for part in (at.jacobian, at.hessian))
            local = newton.Local(x, *box, at.value, at.gradient, at.rows, *known)
            doubt = jnp.where(found.irregular.hi[1:] < 0.5, found.remainders.hi - found.remainders.lo, jnp.inf)
            x, last = computed_once(each_column(self._step, wanted & (k > 0), (local, doubt, last), (x, last)))
            steps = Interval(down(box.lo - x, 1), up(box.hi - x, 1))
            return self._tape.table(box, x, steps, last.y, data), x, last

        x, y = jnp.clip(la.finite_or(start, 0), *box), jnp.zeros((len(self._equality), len(wanted)), start.dtype)
        no, table = jnp.zeros_like(wanted), jnp.zeros((self._tape.output_count, 2, len(wanted)), start.dtype)
        table, x, last = la.repeat(_STEPS + 1, visit, (table, x, newton.Direction(0 * x, y, 0 * x, no, no)))
        return table, x, last.y

    def _step(self, at: newton.Local, doubt: Array, last: newton.Direction) -> tuple[Array, newton.Direction]:
        """A row that its tangent says little about gets no multiplier."""
        equality, reach = jnp.asarray(self._equality), la.total(jnp.abs(at.jacobian) * (at.upper - at.lower), 1)
        used = (doubt <= reach) & (doubt < jnp.inf)
        found = newton.one_sqp_direction(at, equality, used, last, jnp.bool(False))
        y, x = jnp.where(used, la.finite_or(found.y, 0), 0), newton.advance(at, found)
        return jnp.where(jnp.isfinite(x), x, at.x), found._replace(y=jnp.where(equality, y, jnp.maximum(y, 0)))

    def _bound(self, table: Array, box: Interval, centre: Array, y: Array, wanted: Array, cutoff: Array) -> Relaxation:
        found, frame = self._tape.read(table), on_box.frame_of(box)
        q = stored(on_box.on_cube(Taylor(box, centre, found.value, found.slope, found.slope, found.hessian), frame))
        if len(y):
            room = jnp.maximum(found.value.lo - cutoff, 0)
            prices = jnp.where(found.irregular.hi[1:] < 0.5, jnp.where(self._equality[:, None], jnp.inf, y), 0)
            q = _with_springs(q, *_tangents(found, frame, centre), prices, room)
        return on_box.relaxed(q, frame, centre, wanted & (found.irregular.hi[0] < 0.5), cutoff)


def _tangents(found: _Expanded, frame: Frame, centre: Array) -> tuple[Array, Array]:
    """Each row's constant and slopes on the cube, and how far it can be from them."""
    (values, jacobian), offset = (found.rows, found.jacobian), frame.middle - centre
    value, slopes = computed_once([part.lo / 2 + part.hi / 2 for part in (values, jacobian)])
    reach, eps = up(jnp.abs(offset) + frame.radius, 2), (2 * len(centre) + 16) * epsilon(centre)
    doubt = la.total((jacobian.hi - jacobian.lo + eps * jnp.abs(slopes) + underflow(reach, 4)) * reach, 1)
    doubt += values.hi - values.lo + eps * jnp.abs(value) + jnp.maximum(-found.remainders.lo, found.remainders.hi)
    tangents = jnp.concatenate([(value + la.total(slopes * offset, 1))[:, None], slopes * frame.radius], 1)
    return computed_once(tangents), stored(doubt * (1 + eps) + underflow(reach, 4 * len(centre) + 4))


def _with_springs(q: Quadratic, tangents: Array, doubt: Array, y: Array, room: Array) -> Quadratic:
    """Adds the squares of the tangents, since the Lagrangian need be convex only along the constraints.

    An equality, whose `y` is infinite here, makes its tangent no larger than its doubt. An inequality g with a
    multiplier y leaves -y g over, which pays for y g^2 / max |g|.
    """
    length = stored(la.total(jnp.abs(tangents), 1))
    stiff = _STIFFNESS * la.largest(la.total(jnp.abs(q.hessian))) / la.total(tangents[:, 1:] ** 2, 1)
    count = la.total((y > 0).astype(y.dtype))
    cheap = _SHARE_OF_ROOM * room / (2 * count * doubt**2)
    cheap = jnp.where(doubt < 1e3 * epsilon(y) * length, jnp.inf, cheap)
    weight = computed_once(
        la.finite_or(jnp.sqrt(jnp.minimum(jnp.minimum(stiff, cheap), y / (length + doubt) / 2.1)), 0)
    )
    springs = computed_once(la.times(weight[:, None], tangents))
    squares = stored(la.total(springs[:, :, None] * springs[:, None]))
    eps, size = (len(y) + len(q.slope) + 16) * epsilon(y), la.total(la.times(weight, length) ** 2)
    size += jnp.abs(q.centre) + la.total(jnp.abs(q.slope) + la.total(jnp.abs(q.hessian)))
    lost = 2 * la.total(la.times(weight, doubt) ** 2) + 2 * eps * size + underflow(y, 4 * len(y) * len(squares) ** 2)
    slack = (q.slack + lost) * (1 + eps)
    return Quadratic(q.centre + squares[0, 0], q.slope + 2 * squares[0, 1:], q.hessian + 2 * squares[1:, 1:], slack)
