"""Loops that run as one native routine on a CPU, and control over what is computed where inside one."""

import contextvars
import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxopt_global.backend.form import current_form, on_cpu
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import set_xla_metadata

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])
_inside_routine = contextvars.ContextVar("inside_routine", default=False)


def is_inside_routine() -> bool:
    return _inside_routine.get()


def fusing_is_on() -> bool:
    setting = os.environ.get("JAXOPT_GLOBAL_FUSE", "").strip().lower()
    if setting not in ("", "1", "true", "on", "0", "false", "off"):
        raise ValueError(f"JAXOPT_GLOBAL_FUSE must be 0 or 1, got {setting!r}")
    return setting not in ("0", "false", "off")


def fused(function: Callable[..., T], updates_first: bool = False) -> Callable[..., T]:
    """Asks XLA's CPU backend to compile `function`, loops included, into one native routine.

    Otherwise each array operation is dispatched apart, which on small arrays costs more than the arithmetic.
    Results are the same. XLA cannot compile its library calls there, so `function` must avoid sorts, scatters,
    matrix-matrix products, and `jnp` reductions of 4,096 elements or more: `linalg` has safe forms.
    Inside another routine it must not return one large array alone, which XLA would try to split between threads.
    `updates_first` promises that it reads all of its first argument, which it may then overwrite without a copy.
    """
    if not on_cpu() or not fusing_is_on():
        return function

    def call(*args: Any) -> T:
        if _inside_routine.get():
            return staged(function, *args)
        leaves, tree = jax.tree.flatten(args)
        certain = len(jax.tree.leaves(args[0])) if updates_first else 0

        def body(inputs: dict[int, Any]) -> Any:
            filled = [inputs[k] if k in inputs else np.zeros(a.shape, a.dtype) for k, a in enumerate(leaves)]
            context = contextvars.copy_context()
            context.run(_inside_routine.set, True)
            return context.run(function, *jax.tree.unflatten(tree, filled))

        def routine(inputs: dict[int, Any], tables: list[Any]) -> Any:
            # XLA aborts on a routine with an argument that it never reads, so this one reads them all.
            doubtful = [a for k, a in inputs.items() if k >= certain] + tables
            firsts = [lax.slice(a.ravel(), (0,), (1,)).astype(bool) for a in doubtful]
            # That is one fusion, where a long concatenation would be one for each part.
            reading = functools.reduce(lax.bitwise_xor, firsts) if firsts else None
            # The barrier keeps an argument from being returned as it is, which would put the mark on its producer.
            return lax.optimization_barrier((opened(tables, inputs), reading))

        inputs = {k: a for k, a in enumerate(leaves) if jnp.size(a)}
        opened, tables = insides.without_closure(jax.jit(body), inputs)
        # This barrier keeps XLA from moving a constant argument inside, which would leave it unread.
        outputs = jax.jit(routine)(*lax.optimization_barrier((inputs, tables)))
        return lax.optimization_barrier(set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false"))[0]

    return call


def staged(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`. Inside a `fused` routine its results are computed once and stored.

    Otherwise XLA repeats cheap work in every consumer, and copies an array that is read late and updated in place.
    """
    if not _inside_routine.get():
        return function(*args)
    results = jax.jit(lambda *inner: lax.optimization_barrier(function(*inner)))(*args)
    return set_xla_metadata(results, inlineable="false")


def stored(values: T) -> T:
    """`values`, which a `fused` routine computes at this point and no later."""
    return staged(lambda same: same, values)


def computed_once(values: T) -> T:
    """`stored` in every form, for a free choice that a proof reads in more than one place.

    XLA may compute a value again for each of its readers, and round it differently each time. Two copies of a cut or of
    a multiplier can then disagree, which two copies of a proved bound may safely do.
    """
    return stored(values) if _inside_routine.get() else lax.optimization_barrier(values)


def stored_pair(first: Any, second: Any) -> tuple[Any, Any]:
    """`stored`, for two arrays that share work. XLA gives a loop one result, so they travel as one complex array."""
    if not _inside_routine.get():
        return first, second
    both = stored(lax.complex(*jnp.broadcast_arrays(first, second)))
    return both.real, both.imag


def on_both(function: Callable[[Any], Any], first: Any, second: Any) -> tuple[Any, Any]:
    """Two arrays, and a long elementwise function of each. A CPU compiles it once, for their stack."""
    if not on_cpu():
        return (first, second), (function(first), function(second))
    both = stored(jnp.stack([first, second]))
    return both, stored(function(both))


def as_routine(step: F) -> F:
    """A step that is `fused`, and traced once for each shape. Its first argument is a hashable setting."""

    @functools.partial(jax.jit, static_argnums=(0, 1), inline=True)
    def traced(setting: Any, _: Any, *args: Any) -> Any:
        return fused(functools.partial(step, setting))(*args)

    @functools.wraps(step)
    def calling(setting: Any, *args: Any) -> Any:
        return traced(setting, (is_inside_routine(), current_form(), fusing_is_on()), *args)

    return cast(F, calling)


def stores(step: F) -> F:
    """A step whose results are `stored`, which keeps that word out of its mathematics."""

    @functools.wraps(step)
    def storing(*args: Any, **settings: Any) -> Any:
        return stored(step(*args, **settings))

    return cast(F, storing)


def compilation_target() -> list[Any]:
    """What shapes a traced solve, besides the problem and this package."""
    return [jax.__version__, jax.default_backend(), current_form(), fusing_is_on()]
