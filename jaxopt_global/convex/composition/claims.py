"""A claim is a property of each entry of an array. Signs of data decide it, so it may be known only at run time."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np


@dataclasses.dataclass(frozen=True, eq=False)
class Claim:
    """False means not proved."""

    holds: Any  # a Python boolean for all the entries, or an array that broadcasts to them
    is_blocked: bool = False  # the form of the program keeps it from some entry, whatever the data are

    def __and__(self, other: "Claim") -> "Claim":
        for first, second in ((self, other), (other, self)):
            if isinstance(first.holds, bool):
                return second if first.holds else NEVER
        return Claim(self.holds & other.holds, self.is_blocked or other.is_blocked)

    def __or__(self, other: "Claim") -> "Claim":
        for first, second in ((self, other), (other, self)):
            if isinstance(first.holds, bool):
                return ALWAYS if first.holds else second
        return Claim(self.holds | other.holds, self.is_blocked and other.is_blocked)

    def and_if(self, other: Callable[[], "Claim"]) -> "Claim":
        """Is `&` for a claim that takes work, which is spared where it could not matter."""
        return self if self is NEVER else self & other()


ALWAYS, NEVER = Claim(True), Claim(False, is_blocked=True)


def tested(flags: Any) -> Claim:
    """Makes a claim of a test, which is decided now if it was on literals."""
    if not isinstance(flags, bool | np.ndarray | np.bool):
        return Claim(flags)
    return ALWAYS if np.all(flags) else Claim(flags, is_blocked=True) if np.any(flags) else NEVER


def of_all(claims: Sequence[Claim]) -> Claim:
    return functools.reduce(Claim.__and__, claims, ALWAYS)


def carried(combine: Callable[..., Any], claims: Sequence[Claim], types: Sequence[Any]) -> Claim:
    """Returns the claim for the entries of a result that read only entries which have it.

    `combine` takes an array of each of the `types`. It must give zero just where all that it reads is zero.
    """
    if all(claim is ALWAYS for claim in claims) or all(claim is NEVER for claim in claims):
        return claims[0]
    doubts = (jnp.broadcast_to(jnp.logical_not(c.holds), t.shape).astype(t.dtype) for c, t in zip(claims, types))
    return Claim(combine(*doubts) == 0, any(claim.is_blocked for claim in claims))
