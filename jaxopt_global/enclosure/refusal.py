"""The error for an operation without an enclosure. It names the user's own call, and what to try instead."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn

T = TypeVar("T")
_GENERAL_ADVICE = "write it with the operations that docs/enclosures.md lists"
_FIXED_TRIPS = "give the loop a fixed number of trips, with lax.scan or lax.fori_loop, and an ODE a fixed step"
_BY_WEIGHTS = "select with jnp.where on a comparison with jnp.arange"
_ADVICE = {
    "while": _FIXED_TRIPS,
    "sort": "sort the values alone, with jnp.sort, or take jnp.argmax",
    "top_k": "use jnp.sort, or jnp.max and jnp.argmax",
    "searchsorted": "keep the table fixed, or count with jnp.sum(table < x)",
    "eigh": "use the eigenvalues alone, with jnp.linalg.eigvalsh",
    "eig": "use jnp.linalg.eigvalsh if the matrix is symmetric",
    "svd": "take the singular values as jnp.sqrt(jnp.linalg.eigvalsh(a.T @ a))",
    "lu": "call jnp.linalg.solve, inv, det or slogdet, whose results do not depend on the pivots",
    **dict.fromkeys(["qr", "geqrf"], "solve the normal equations with jnp.linalg.solve"),
    **dict.fromkeys(["scatter", "scatter-add", "dynamic_update_slice"], _BY_WEIGHTS),
}
# The calls of JAX and optimistix that solve an equation. Their inner operations would suggest the wrong remedy.
_ROOT_FINDERS = ("custom_root", "root_find", "fixed_point", "roots", "roots_with_zeros", "roots_no_zeros")
_ROOT_AS_A_VARIABLE = (
    "make the root one more variable, with bounds that hold only the root you mean, and pass its equation as eq="
)


class UnsupportedOperation(NotImplementedError, TypeError, ValueError):
    """The function applies to its variables an operation that has no enclosure."""

    def __init__(self, name: str, detail: str = "") -> None:
        super().__init__(name, detail)
        self.place: insides.Place | None = None

    def __str__(self) -> str:
        name, detail = self.args
        advice = "write the function in JAX" if name.endswith("callback") else _ADVICE.get(name, _GENERAL_ADVICE)
        subject = f"the operation '{name}'{detail}"
        if self.place is not None:
            if self.place.call in _ROOT_FINDERS:
                subject, advice = "the solution of an equation", _ROOT_AS_A_VARIABLE
            call = "" if self.place.call in (None, name) else f" in the call of {self.place.call}"
            subject += f"{call} at {self.place.file}, line {self.place.line}"
        return (
            f"cannot enclose {subject}. For a proof, {advice}; any operation may be "
            "applied to values that do not depend on the variables. solver=jg.SQP() finds a local minimum without one."
        )


def blame(refusal: UnsupportedOperation, eqn: JaxprEqn) -> None:
    """Gives a refusal the place of this equation, unless it has one in a program of the user's further in.

    A place inside one of JAX's own programs is void: they are cached, and remember only their first caller.
    """
    if refusal.place is None or not any(map(insides.is_users, insides.sub_programs(eqn))):
        refusal.place = insides.place_of(eqn) or refusal.place


@contextlib.contextmanager
def blamed_on(eqn: JaxprEqn) -> Iterator[None]:
    try:
        yield
    except UnsupportedOperation as refusal:
        blame(refusal, eqn)
        raise


def unless_refused(value: T) -> T:
    if isinstance(value, UnsupportedOperation):
        raise value
    return value
