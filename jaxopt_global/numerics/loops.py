"""Loops and conditions. On an accelerator the host waits for the device at each test, so there they are rationed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.backend.device import slots
from jaxopt_global.backend.form import on_cpu
from jaxopt_global.backend.fusing import stored
from jaxopt_global.backend.mapping import OverInstances
from jaxopt_global.backend.memory import footprint, size_in_bytes
from jaxopt_global.backend.records import choose
from jaxopt_global.jaxpr import insides
from jaxopt_global.numerics.linalg import at, repeat, take, unrolled
from jaxopt_global.numerics.scatter import positions

T = TypeVar("T")


def switch(index: Array, branches: Sequence[Callable[..., Array]], *operands: Any) -> Array:
    """`lax.switch`. An accelerator computes all the branches, and selects."""
    return (
        lax.switch(index, branches, *operands) if on_cpu() else lax.select_n(index, *(f(*operands) for f in branches))
    )


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Stands for `lax.cond` in one instance of many. Under `vmap` that would copy the data which they share."""
    return lax.cond(condition, if_true, if_false) if on_cpu() else choose(condition, if_true(), if_false())


def if_needed(needed: Array, compute: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """For work that is harmless where it is not needed. A CPU skips it, and an accelerator is faster not to ask."""
    return lax.cond(needed, compute, otherwise) if on_cpu() else compute()


def for_marked(marks: Array, body: Callable[[Array, T], T], initial: T) -> T:
    """Runs `body` on each marked index in turn. An accelerator visits all of them, and keeps what the marked do."""
    if not on_cpu():
        return unrolled(len(marks), lambda k, carry: choose(at(marks, k), body(k, carry), carry), initial)
    if not len(marks):
        return initial
    order, count = positions(marks)
    return repeat(count, lambda k, carry: body(at(order, k), carry), initial)


def each_column(function: Callable[..., T], wanted: Array, args: tuple[Any, ...], otherwise: T) -> T:
    """`function` on each slice of the last axis that is `wanted`, inside `fused`. A CPU skips the others."""
    if not on_cpu():
        return choose(wanted, jax.vmap(function, -1, -1)(*args), otherwise)

    def visit(k: Array, results: T) -> T:
        column = at(order, k)
        found = function(*stored(jax.tree.map(lambda a: at(a, column, a.ndim - 1), args)))
        return jax.tree.map(
            lambda whole, one: lax.dynamic_update_index_in_dim(whole, one, column, whole.ndim - 1), results, found
        )

    order, count = positions(wanted)
    return repeat(count, visit, otherwise)


def in_rounds(
    unfinished: Callable[[T], Array],
    step: Callable[[T], T],
    ends_round: Callable[[T], Array],
    upkeep: Callable[[T], T],
    state: T,
) -> T:
    """A loop whose `upkeep` does nothing unless a step `ends_round`. An accelerator calls it only then."""
    if on_cpu():
        return lax.while_loop(unfinished, lambda s: upkeep(step(s)), state)

    def one_round(state: T) -> T:
        def advance(carry: tuple[T, Array]) -> tuple[T, Array]:
            following = step(carry[0])
            return following, unfinished(following) & ~ends_round(following)

        return upkeep(lax.while_loop(lambda carry: carry[1], advance, (state, jnp.bool(True)))[0])

    return lax.while_loop(unfinished, one_round, state)


def long_loop(unfinished: Callable[[T], Array], step: Callable[[T], T], state: T) -> T:
    """Stands for `lax.while_loop`. On an accelerator, instances queue for slots, so a slow one holds up no others."""
    if on_cpu():
        return lax.while_loop(unfinished, step, state)
    (test, tested), (body, read) = (insides.without_closure(function, state) for function in (unfinished, step))
    width = slots(size_in_bytes(state) + footprint(body, read, state))

    def one(fixed: Any, state: T) -> T:
        return lax.while_loop(lambda s: test(fixed[0], s), lambda s: body(fixed[1], s), state)

    def many(arguments: Callable[..., Any], instances: Any) -> T:
        """`arguments` gives those of `one` from an instance's own share of them."""
        if len(instances[0]) <= 2 * width:
            return jax.vmap(lambda own: one(*arguments(own)))(instances)
        first = jax.vmap(lambda own: arguments(own)[1])(instances)
        going = jax.vmap(lambda own, s: test(arguments(own)[0][0], s))
        return _queued(going, jax.vmap(lambda own, s: body(arguments(own)[0][1], s)), instances, first, width)

    return OverInstances(one, many)((tested, read), state)


def _queued(going: Callable[..., Array], step: Callable[[Any, T], T], instances: Any, states: T, width: int) -> T:
    """Steps `width` instances at a time, and refills the slots whenever half are free."""

    def refill(carry: tuple[T, Array]) -> tuple[T, Array]:
        states, waiting = carry
        order, count = positions(waiting)
        chosen, slot = order[:width], jnp.arange(width, dtype=jnp.int32)
        own, some = jax.tree.map(lambda a: take(a, chosen), (instances, states))

        def advance(carry: tuple[T, Array]) -> tuple[T, Array]:
            following = jax.vmap(choose)(carry[1], step(own, carry[0]), carry[0])
            return following, carry[1] & going(own, following)

        enough = jnp.where(count > width, width // 2, 0)
        stepped = lax.while_loop(lambda carry: carry[1].sum(dtype=jnp.int32) > enough, advance, (some, slot < count))
        back = jnp.where(slot < count, chosen, len(waiting) + slot)
        return jax.tree.map(lambda a, new: a.at[back].set(new, mode="drop", unique_indices=True), carry, stepped)

    def unfinished(carry: tuple[T, Array]) -> Array:
        return carry[1].any()

    return lax.while_loop(unfinished, refill, (states, going(instances, states)))[0]
