"""Solves a chunk on the local devices. The user's program is cut at its solves, which go to the host's runner."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxopt_global.backend.cores import by_the_caller
from jaxopt_global.core.function import Function
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.evaluate import evaluate, variables
from jaxopt_global.jaxpr.insides import JaxprEqn, eval_jaxpr
from jaxopt_global.solve.arguments import Mapped, Signature, signature
from jaxopt_global.solve.chunks import UNDIVIDED, Chunking
from jaxopt_global.solve.executables import spread_over
from jaxopt_global.solve.recent import recent
from jaxopt_global.solve.runners import Host, hosting
from jaxopt_global.solve.task import Task


def chunking_of(function: Function, total: int) -> Chunking:
    """Returns the division that suits the slowest solve in a function of one row."""
    found = []
    for eqn in filter(_is_solve, insides.equations(function.program.jaxpr, _is_solve)):
        operation, each = eqn.params["operation"], eqn.params["batch"].size or 1
        chunking = operation.function.chunking(operation.tree.unflatten(var.aval for var in eqn.invars), total * each)
        found.append(chunking._replace(fewest=chunking.fewest // each))
    return min(found, default=UNDIVIDED)


class ChunkSolver:
    """Fills every call up to `width` rows, so that there is one compilation. Any thread of `in_threads` may call it."""

    def __init__(self, function: Function, leaves: list[Any], width: int, host: Host) -> None:
        self._function, self._leaves, self._host, self._devices = function, leaves, host, jax.local_devices()
        self._leading = (len(self._devices),) if len(self._devices) > 1 else ()  # the axis over the devices
        self._rows = -(-width // len(self._devices))
        self._program: tuple[list[Array], list[Any], list[_Segment]] | None = None

    def __call__(self, rows: np.ndarray) -> list[np.ndarray]:
        # The filler repeats the rows in turn, so that one hard instance is not multiplied.
        index = np.resize(rows, (*self._leading, self._rows))
        with insides.under_no_mesh():
            data, arguments, segments = self._program or by_the_caller(self._cut)
            operands = [*data, *(self._placed(leaf[index]) for leaf in self._leaves)]
        with hosting(self._devices):
            results = self._run(segments, dict(zip(arguments, operands, strict=True)))
        return [np.asarray(a).reshape(index.size, *a.shape[index.ndim :])[: len(rows)] for a in results]

    def _placed(self, array: Any) -> Array:
        return jax.device_put(array, spread_over(self._devices) if self._leading else self._devices[0])

    def _cut(self) -> tuple[list[Array], list[Any], list["_Segment"]]:
        """Returns the function's data, the variables for them and for the rows, and the segments."""
        if self._program is None:
            rows = [jax.eval_shape(lambda a: a, leaf[:1]) for leaf in self._leaves]
            rows = [jax.ShapeDtypeStruct((self._rows, *row.shape[1:]), row.dtype) for row in rows]
            data = [self._placed(jnp.broadcast_to(a, (*self._leading, *a.shape))) for a in self._function.data]
            self._program = data, *recent()(_cut_at_solves, signature(*jax.tree.flatten((self._function, rows))))
        return self._program

    def _run(self, segments: list["_Segment"], values: dict[Any, Any]) -> list[Array]:
        for segment in segments:
            results = self._host.for_all(_straight)([values[var] for var in segment.inputs], segment=segment)
            values.update(zip(segment.kept, results))
            results = results[len(segment.kept) :]
            if segment.solve is not None:
                operation, batch = segment.solve.params["operation"], segment.solve.params["batch"]
                problem = Mapped(operation.tree.unflatten(results), batch.axes)
                found = self._host.run(operation.function, problem, batch.size)
                values.update(zip(segment.solve.outvars, jax.tree.leaves(found), strict=True))
        return self._host.awaited(results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Segment:
    """Holds straight code, and the solve that follows it unless the program ends."""

    code: Any  # a jaxpr that gives the values which later segments read, then the operands of what follows
    constants: Sequence[Any]  # its first operands
    inputs: tuple[Any, ...]
    kept: tuple[Any, ...]
    solve: JaxprEqn | None

    @property
    def identity(self) -> Any:
        return self.code, self.constants


def _straight(operands: list[Array], segment: _Segment) -> list[Array]:
    return list(map(jnp.asarray, eval_jaxpr(segment.code, [], *segment.constants, *operands)))


def _cut_at_solves(chunk: Signature) -> tuple[list[Any], list[_Segment]]:
    """Returns the variables for a function's data and a chunk's rows, and the segments of the mapped function."""

    def solve_all(*leaves: Array) -> list[Array]:
        function, rows = chunk.tree.unflatten(leaves)
        return jax.vmap(function.outputs)(*rows)

    closed = jax.make_jaxpr(solve_all)(*chunk.blanks())
    jaxpr, constants = insides.open_jaxpr(
        jax.make_jaxpr(lambda *args: evaluate(closed, args, _exposed))(*closed.in_avals)
    )
    # A function may turn x64 on for a part of itself. Its wide values cannot pass between stages, so it stays whole.
    dtypes = {insides.dtype_of(var) for eqn in jaxpr.eqns for var in eqn.outvars if hasattr(var.aval, "dtype")}
    may_cut = all(dtype == jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) for dtype in dtypes)
    cuts, segments = [k for k, eqn in enumerate(jaxpr.eqns) if may_cut and _is_solve(eqn)], []
    for before, cut in zip([-1, *cuts], [*cuts, len(jaxpr.eqns)]):
        eqns, solve = jaxpr.eqns[before + 1 : cut], jaxpr.eqns[cut] if cut in cuts else None
        made, handed = {var for eqn in eqns for var in eqn.outvars}, solve.invars if solve else jaxpr.outvars
        kept = [var for var in _read(jaxpr.eqns[cut + 1 :], jaxpr.outvars) if var in made] if solve else []
        inputs = [var for var in _read(eqns, handed) if var not in made and var not in jaxpr.constvars]
        part = insides.with_parts(jaxpr, [*jaxpr.constvars, *inputs], eqns, [*kept, *handed])
        segments.append(_Segment(part, constants, tuple(inputs), tuple(kept), solve))
    return jaxpr.invars, segments


def _read(eqns: Sequence[JaxprEqn], results: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(variables([*(atom for eqn in eqns for atom in eqn.invars), *results])))


def _is_solve(eqn: JaxprEqn) -> bool:
    return isinstance(getattr(eqn.params.get("operation"), "function", None), Task) and eqn.params["batch"].size != 0


def _holds_a_solve(eqn: JaxprEqn) -> bool:
    body = eqn.params[insides.CALLS[eqn.primitive.name]] if eqn.primitive.name in insides.CALLS else None
    return _is_solve(eqn) or (body is not None and any(map(_holds_a_solve, insides.open_jaxpr(body)[0].eqns)))


def _exposed(eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
    """Applies an equation, but without the calls that wrap a solve. One inside a loop stays where it is."""
    if eqn.primitive.name in insides.CALLS and _holds_a_solve(eqn):
        return evaluate(eqn.params[insides.CALLS[eqn.primitive.name]], operands, _exposed)
    with eqn.ctx.manager:
        return insides.bind(eqn, operands)
