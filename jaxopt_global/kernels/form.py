"""A solve has one form for CPUs and one for accelerators. This picks the form for the platform it is lowered for.

That platform is unknown while JAX traces. So a solve is traced for the default device, and again if that was wrong.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
from jax import Array
from jax.interpreters import batching, mlir

from jaxopt_global.kernels import compat

F = TypeVar("F", bound=Callable[..., Any])
CPU, ACCELERATOR = "cpu", "accelerator"

_chosen = jax.make_user_context(None)  # a part of the keys of JAX's caches
_call = compat.call_primitive("by_platform")  # `program` is `function`, traced in the form `form`


def current_form() -> str:
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return _forced() or form_for(getattr(device, "platform", device) or jax.default_backend())


def on_cpu() -> bool:
    return current_form() == CPU


def form_for(platform: str) -> str:
    return CPU if platform == "cpu" else ACCELERATOR


def _forced() -> str | None:
    setting = os.environ.get("JAXOPT_GLOBAL_FORM", "").strip().lower()
    if setting not in ("", CPU, ACCELERATOR):
        raise ValueError(f"JAXOPT_GLOBAL_FORM must be {CPU} or {ACCELERATOR}, got {setting!r}")
    return _chosen.value or setting or None


@contextlib.contextmanager
def in_form(form: str) -> Iterator[None]:
    """Whatever is traced inside takes that form, on any platform."""
    with _chosen(form):
        yield


def by_platform(function: F) -> F:
    """For a part of a solve that is not differentiated, and whose results have the same shapes in both forms.

    It must get all traced values as positional arguments. Keywords are static.
    """

    @functools.wraps(function)
    def call(*args: Any, **static: Any) -> Any:
        if _forced():
            return function(*args, **static)
        leaves, tree = jax.tree.flatten(args)
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def flat(*values: Array) -> Any:
            with jax.enable_x64(x64):
                return function(*jax.tree.unflatten(tree, values), **static)

        return _bind(flat, flat, current_form(), leaves)

    return cast(F, call)


def _bind(traced: Callable[..., Any], function: Callable[..., Any], form: str, operands: Sequence[Array]) -> Any:
    """`traced` does what `function` does in that form."""
    with in_form(form):
        program, shapes = jax.make_jaxpr(traced, return_shape=True)(*operands)
    results = _call.bind(*operands, program=program, function=function, form=form)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _batch(operands: Sequence[Array], dims: Sequence[int | None], program: Any, function: Any, form: str) -> Any:
    results = _bind(jax.vmap(compat.as_function(program), tuple(dims)), jax.vmap(function, tuple(dims)), form, operands)
    return results, [0] * len(results)


def _lower(wanted: str, context: Any, *values: Any, program: Any, function: Callable[..., Any], form: str) -> Any:
    with in_form(wanted):
        run = compat.as_function(program) if form == wanted else lambda *operands: jax.tree.leaves(function(*operands))
        return compat.lower_plainly(run, context, values)


_call.def_impl(lambda *operands, program, **_: compat.as_function(program)(*operands))
_call.def_effectful_abstract_eval(lambda *operands, program, **_: (program.out_avals, program.effects))
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, functools.partial(_lower, ACCELERATOR))
mlir.register_lowering(_call, functools.partial(_lower, CPU), platform="cpu")
