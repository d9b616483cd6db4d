"""A call whose inside knows nothing of the caller's device mesh.

Under an explicit mesh or in `shard_map`, JAX puts shardings into the types of arrays, and refuses most of a solver's
loops and gathers. A solve needs no communication, so it is traced with plain types and enters as one operation.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec, get_abstract_mesh

from jaxopt_global.backend.records import is_inexact
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import ShapedArray, Tracer

F = TypeVar("F", bound=Callable[..., Any])


def meshless(function: F) -> F:
    """Its results vary between devices wherever an argument does. Arguments that are not arrays pass as they are."""

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        arrays = {k: leaf for k, leaf in enumerate(leaves) if isinstance(leaf, Array)}
        if not has_mesh(arrays.values()):
            return function(*args, **static)

        def flat(*values: Array) -> Any:
            filled = dict(enumerate(leaves)) | dict(zip(arrays, values))
            return function(*jax.tree.unflatten(tree, filled.values()), **static)

        # With this cast, the gradient of a value that the devices share is summed over them.
        axes = _varying_axes(arrays.values())
        return _bind(flat, [varying(array, axes) for array in arrays.values()])

    return cast(F, call)


def has_mesh(arrays: Any) -> bool:
    types = (jax.typeof(array) for array in arrays if isinstance(array, Array))
    return not get_abstract_mesh().empty or any(aval.sharding.mesh.explicit_axes for aval in types)


def varying(value: Array, axes: Any) -> Array:
    """`value`, as one that differs between the devices along those axes of a `shard_map`."""
    missing = frozenset(axes) - _varying_axes([value])
    return lax.pcast(value, tuple(missing), to="varying") if missing else value


def _varying_axes(arrays: Any) -> frozenset[Any]:
    return frozenset().union(*(insides.varying_axes(jax.typeof(array)) for array in arrays))


def _bind(function: Callable[..., Any], operands: Sequence[Array], like: Sequence[Any] = ()) -> Any:
    """The first results get the types `like`. The others are whole on every device."""
    with insides.under_no_mesh():
        plain = [insides.plain_type(jax.typeof(operand)) for operand in operands]
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*plain)
    meshes = (get_abstract_mesh(), *(jax.typeof(operand).sharding.mesh for operand in operands))
    whole = NamedSharding(next((mesh for mesh in meshes if not mesh.empty), meshes[0]), PartitionSpec())
    others = (insides.typed(aval, whole, _varying_axes(operands)) for aval in program.out_avals[len(like) :])
    return jax.tree.unflatten(
        jax.tree.structure(shapes), _call.bind(*operands, program=program, types=(*like, *others))
    )


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], program: Any, types: Any) -> tuple[Any, Any]:
    """One call for the results and the residuals, and one that is linear in the tangents."""
    moving = [k for k, tangent in enumerate(tangents) if type(tangent) is not insides.Zero]
    floats = [k for k, aval in enumerate(types) if is_inexact(aval)]

    def linearised(*operands: Array) -> tuple[list[Array], Any]:
        def run(*values: Array) -> tuple[list[Array], list[Array]]:
            results = insides.as_function(program)(*(dict(enumerate(operands)) | dict(zip(moving, values))).values())
            return [results[k] for k in floats], results

        _, linear, results = jax.linearize(run, *(operands[k] for k in moving), has_aux=True)
        return results, linear

    results, linear = _bind(linearised, primals, types)
    residuals, tree = jax.tree.flatten(linear)
    dots = _bind(
        lambda *operands: jax.tree.unflatten(tree, operands[: len(residuals)])(*operands[len(residuals) :]),
        [*residuals, *(tangents[k] for k in moving)],
        [types[k] for k in floats],
    )
    found = dict(zip(floats, dots))
    return results, [found[k] if k in found else insides.Zero(aval.to_tangent_aval()) for k, aval in enumerate(types)]


def _transpose(cotangents: Sequence[Any], *operands: Any, program: Any, types: Any) -> list[Any]:
    known = {k: operand for k, operand in enumerate(operands) if not insides.is_undefined_primal(operand)}
    linear = [k for k in range(len(operands)) if k not in known]
    given = {k: cotangent for k, cotangent in enumerate(cotangents) if type(cotangent) is not insides.Zero}
    if not given:
        return [None] * len(operands)

    def transposed(*values: Array) -> Any:
        def run(*dots: Array) -> list[Array]:
            filled = dict(zip(known, values)) | dict(zip(linear, dots))
            results = insides.as_function(program)(*(filled[k] for k in range(len(operands))))
            return [results[k] for k in given]

        return jax.linear_transpose(run, *(program.in_avals[k] for k in linear))(list(values[len(known) :]))

    found = _bind(transposed, [*known.values(), *given.values()], [operands[k].aval for k in linear])
    return [dict(zip(linear, found)).get(k) for k in range(len(operands))]


def _batch(operands: Sequence[Array], dims: Sequence[int | None], program: Any, types: Any) -> Any:
    """The results are spread over the devices as the batch was."""
    example, dim = next((jax.typeof(operand), dim) for operand, dim in zip(operands, dims) if dim is not None)

    def batched(aval: Any) -> Any:
        spread = NamedSharding(example.sharding.mesh, PartitionSpec(example.sharding.spec[dim], *aval.sharding.spec))
        shape = ShapedArray((example.shape[dim], *aval.shape), aval.dtype, aval.weak_type)
        return insides.typed(shape, spread, insides.varying_axes(aval))

    mapped = jax.vmap(insides.as_function(program), tuple(dims))
    return _bind(mapped, operands, list(map(batched, types)))


def _lower(context: Any, *values: Any, program: Any, types: Any) -> Any:
    return insides.lower_plainly(insides.as_function(program), context, values)


# Its `program` has plain types, and its `types` are those of the results outside.
_call: Any = insides.define_primitive(
    "meshless",
    evaluate=lambda *operands, **params: jax.jit(functools.partial(_call.bind, **params))(*operands),
    abstract=lambda *operands, program, types: (types, set()),
    batch=_batch,
    lowerings={None: _lower},
    derivatives=(_jvp, _transpose),
)


def replicated(array: Any) -> Any:
    """Whole, since JAX refuses to index along an axis that an explicit mesh splits. A known array goes to the host."""
    mesh = jax.typeof(array).sharding.mesh if isinstance(array, Array) else None
    if mesh is None or not mesh.explicit_axes:
        return array
    if isinstance(array, Tracer):
        return jax.sharding.reshard(array, NamedSharding(mesh, PartitionSpec()))
    return np.asarray(array)
