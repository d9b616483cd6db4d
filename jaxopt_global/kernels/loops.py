"""Loops and conditions. On an accelerator the host waits for the device at each test, so there they are rationed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxopt_global.kernels import compat
from jaxopt_global.kernels.device import slots
from jaxopt_global.kernels.form import on_cpu
from jaxopt_global.kernels.lanes import OverLanes
from jaxopt_global.kernels.linalg import at, repeat, take, unrolled
from jaxopt_global.kernels.memory import footprint, size_in_bytes
from jaxopt_global.kernels.records import choose
from jaxopt_global.kernels.scatter import positions

T = TypeVar("T")


def pays_to_branch() -> bool:
    return on_cpu()


def switch(index: Array, branches: Sequence[Callable[..., Array]], *operands: Any) -> Array:
    """`lax.switch`. An accelerator computes all the branches, and selects."""
    return (
        lax.switch(index, branches, *operands) if on_cpu() else lax.select_n(index, *(f(*operands) for f in branches))
    )


def either(condition: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """`lax.cond` for one lane of many. Under `vmap` that would copy the data which the lanes share."""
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
    """`lax.while_loop`. Under `vmap` on an accelerator, lanes queue for slots, so a slow one holds up no others."""
    if on_cpu():
        return lax.while_loop(unfinished, step, state)
    (test, tested), (body, read) = (compat.without_closure(function, state) for function in (unfinished, step))
    width = slots(size_in_bytes(state) + footprint(body, read, state))

    def one(fixed: Any, state: T) -> T:
        return lax.while_loop(lambda s: test(fixed[0], s), lambda s: body(fixed[1], s), state)

    def many(lane: Callable[..., Any], lanes: Any) -> T:
        """`lane` gives the arguments of `one` from a lane's own part of them."""
        if len(lanes[0]) <= 2 * width:
            return jax.vmap(lambda own: one(*lane(own)))(lanes)
        first = jax.vmap(lambda own: lane(own)[1])(lanes)
        going = jax.vmap(lambda own, s: test(lane(own)[0][0], s))
        return _queued(going, jax.vmap(lambda own, s: body(lane(own)[0][1], s)), lanes, first, width)

    return OverLanes(one, many)((tested, read), state)


def _queued(going: Callable[..., Array], step: Callable[[Any, T], T], lanes: Any, states: T, width: int) -> T:
    """Steps `width` lanes at a time, and refills the slots whenever half are free."""

    def refill(carry: tuple[T, Array]) -> tuple[T, Array]:
        states, waiting = carry
        order, count = positions(waiting)
        chosen, slot = order[:width], jnp.arange(width, dtype=jnp.int32)
        own, some = jax.tree.map(lambda a: take(a, chosen), (lanes, states))

        def advance(carry: tuple[T, Array]) -> tuple[T, Array]:
            following = jax.vmap(choose)(carry[1], step(own, carry[0]), carry[0])
            return following, carry[1] & going(own, following)

        enough = jnp.where(count > width, width // 2, 0)
        stepped = lax.while_loop(lambda carry: carry[1].sum(dtype=jnp.int32) > enough, advance, (some, slot < count))
        back = jnp.where(slot < count, chosen, len(waiting) + slot)
        return jax.tree.map(lambda a, new: a.at[back].set(new, mode="drop", unique_indices=True), carry, stepped)

    def unfinished(carry: tuple[T, Array]) -> Array:
        return carry[1].any()

    return lax.while_loop(unfinished, refill, (states, going(lanes, states)))[0]
