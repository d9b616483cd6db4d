"""Cuts a traced program at its long loops, so that the host can run each of them a few steps at a time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from jaxopt_global.kernels import compat
from jaxopt_global.kernels.fusing import is_routine

_DRIVER = "unfinished"  # the name of the condition of a solver's loop


class Loop(NamedTuple):
    eqn: JaxprEqn

    @property
    def fixed(self) -> int:
        """How many of its operands do not change."""
        return self.eqn.params["cond_nconsts"] + self.eqn.params["body_nconsts"]

    def advance(self, fixed: list[Array], state: list[Array], steps: Array) -> tuple[list[Array], Array]:
        """The state after at most that many steps, and whether there are more to take."""
        condition, body = (compat.as_function(self.eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))
        split = self.eqn.params["cond_nconsts"]
        _, state = lax.while_loop(
            lambda carry: (carry[0] < steps) & condition(*fixed[:split], *carry[1])[0],
            lambda carry: (carry[0] + 1, body(*fixed[split:], *carry[1])),
            (jnp.int32(0), state),
        )
        return state, condition(*fixed[:split], *state)[0]


class Stage(NamedTuple):
    """Straight code, then a loop unless the program ends."""

    jaxpr: Any  # it gives the values that later stages read, then the loop's operands or the program's results
    constants: Sequence[Any]
    inputs: list[Any]
    kept: list[Any]
    loop: Loop | None

    def run(self, operands: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, self.constants, *operands)


def cut_at_loops(closed: Any) -> tuple[list[Any], list[Stage]]:
    """The variables of the arguments, and the stages."""
    jaxpr, constants = compat.open_jaxpr(jax.make_jaxpr(lambda *args: _exposed(closed, args))(*closed.in_avals))
    cuts = [k for k, eqn in enumerate(jaxpr.eqns) if _is_long_loop(eqn)]
    stages = []
    for before, cut in zip([-1, *cuts], [*cuts, len(jaxpr.eqns)]):
        eqns, loop = jaxpr.eqns[before + 1 : cut], Loop(jaxpr.eqns[cut]) if cut in cuts else None
        made, handed = {var for eqn in eqns for var in eqn.outvars}, loop.eqn.invars if loop else jaxpr.outvars
        kept = [var for var in _read(jaxpr.eqns[cut + 1 :], jaxpr.outvars) if var in made] if loop else []
        inputs = [var for var in _read(eqns, handed) if var not in made and var not in jaxpr.constvars]
        part = jaxpr.replace(constvars=jaxpr.constvars, invars=inputs, outvars=[*kept, *handed], eqns=eqns)
        stages.append(Stage(part, constants, inputs, kept, loop))
    return jaxpr.invars, stages


def _read(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[Any]:
    atoms = (*(atom for eqn in eqns for atom in eqn.invars), *results)
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _is_long_loop(eqn: JaxprEqn) -> bool:
    """A loop that `vmap` has given a condition for each lane is not counted. It has only a few."""
    return _is_driver(eqn) and not eqn.params["cond_jaxpr"].out_avals[0].shape


def _is_driver(eqn: JaxprEqn) -> bool:
    return eqn.primitive.name == "while" and compat.source_name(eqn.params["cond_jaxpr"]) == _DRIVER


def _holds_a_driver(eqn: JaxprEqn) -> bool:
    bodies = [] if is_routine(eqn) else compat.sub_programs(eqn)
    return _is_driver(eqn) or any(_holds_a_driver(e) for body in bodies for e in compat.open_jaxpr(body)[0].eqns)


def _exposed(closed: Any, operands: Sequence[Any]) -> list[Any]:
    """Runs a program without the calls that wrap its long loops. A map of solves becomes a long loop too."""
    jaxpr, constants = compat.open_jaxpr(closed)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands]))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        name, inputs = eqn.primitive.name, read(eqn.invars)
        if name in compat.CALLS and _holds_a_driver(eqn):
            results = _exposed(eqn.params[compat.CALLS[name]], inputs)
        elif name == "scan" and eqn.params["length"] and not compat.scan_layout(eqn)[1] and _holds_a_driver(eqn):
            results = _map_as_loop(eqn, inputs)
        else:
            with eqn.ctx.manager:
                results = compat.bind(eqn, inputs)
        values.update(zip(eqn.outvars, results))
    return read(jaxpr.outvars)


def _map_as_loop(eqn: JaxprEqn, operands: list[Any]) -> list[Array]:
    fixed, body = compat.scan_layout(eqn)[0], compat.as_function(eqn.params["jaxpr"])

    def unfinished(carry: tuple[Array, list[Array]]) -> Array:
        return carry[0] < eqn.params["length"]

    def trip(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        k, stacks = carry
        rows = body(*operands[:fixed], *(lax.dynamic_index_in_dim(a, k, keepdims=False) for a in operands[fixed:]))
        return k + 1, [lax.dynamic_update_index_in_dim(stack, row, k, 0) for stack, row in zip(stacks, rows)]

    stacks = [jnp.zeros((eqn.params["length"], *aval.shape), aval.dtype) for aval in eqn.params["jaxpr"].out_avals]
    return lax.while_loop(unfinished, trip, (jnp.int32(0), stacks))[1]
