"""A form is all that the rules know about an array which depends on the variables or on an index."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_global.convex.composition.claims import ALWAYS, NEVER, Claim, tested
from jaxopt_global.enclosure.graph.nodes import postorder
from jaxopt_global.enclosure.interval import INF, Interval

CONSTANT, AFFINE, QUADRATIC, CURVED = range(4)


class Lazy:
    """Stands for `function(*operands)`. Most ranges and polynomials are never asked for, and so are never traced."""

    def __init__(self, function: Callable[..., Any], *operands: "Lazy", is_product: bool = False) -> None:
        self.function, self.operands = function, operands
        self.has_products: bool = is_product or any(operand.has_products for operand in operands)  # of variables

    def value(self, known: dict["Lazy", Any]) -> Any:
        """Computes it without recursion, and adds each step on the way to `known`."""
        steps: Any = postorder([self], known, lambda step: step.operands)  # type: ignore[list-item,attr-defined]
        for step in steps:
            known[step] = step.function(*(known[operand] for operand in step.operands))
        return known[self]


class Curvature(NamedTuple):
    convex: Claim
    concave: Claim

    @property
    def affine(self) -> Claim:
        return self.convex & self.concave

    def negated(self) -> "Curvature":
        return Curvature(self.concave, self.convex)


FLAT, UNKNOWN = Curvature(ALWAYS, ALWAYS), Curvature(NEVER, NEVER)


class Root(NamedTuple):
    """Says that an entry is not negative and has a convex root of that order, or for infinity a convex logarithm.

    Sums keep this property, by Minkowski's and Hölder's inequalities. That proves norms and log-sum-exp convex.
    """

    order: float = 1
    claim: Claim = NEVER


@dataclasses.dataclass(frozen=True, eq=False)
class Form:
    """Its `degree` is in the variables. A sum also keeps its `polynomial` terms apart from the `rest`.

    They are judged by their Hessian, since `x**2 + x * y + y**2` is convex although one of its terms is not.
    """

    type: Any  # its shape and dtype
    degree: int
    curvature: Curvature
    range: Lazy  # an `Interval` on the whole box
    polynomial: Lazy | None = None  # a function of the variables, which takes anything that depends on an index for 0
    rest: Curvature | None = None  # `None` if the polynomial is all of it
    root: Root = Root()
    logarithm_of: "Form | None" = None

    @property
    def is_polynomial(self) -> bool:
        return self.polynomial is not None and self.rest is None

    @property
    def remainder(self) -> Curvature:
        """Returns the curvature of what is left without the polynomial."""
        return self.curvature if self.polynomial is None else self.rest or FLAT


def whole_line(like: Any) -> Lazy:
    return Lazy(lambda: Interval(*(jnp.full(like.shape, end, real_type(like)) for end in (-INF, INF))))


def real_type(like: Any) -> Any:
    return np.finfo(like.dtype).dtype if jnp.issubdtype(like.dtype, jnp.inexact) else np.dtype(np.float32)


def unknown(like: Any) -> Form:
    return Form(like, CURVED, UNKNOWN, whole_line(like))


def unknown_constant(like: Any, reach: Lazy | None = None) -> Form:
    """Returns the form of an array that depends on no variable, but has no one value."""
    return Form(like, CONSTANT, FLAT, reach or whole_line(like), Lazy(lambda: jnp.zeros(like.shape, like.dtype)))


def as_form(value: Any) -> Form:
    """Returns the form of an array of data. A form stays as it is."""
    if isinstance(value, Form):
        return value
    like = jax.ShapeDtypeStruct(value.shape, value.dtype)
    if value.dtype.kind == "c":
        return Form(like, CONSTANT, FLAT, whole_line(like), Lazy(lambda: value))
    reach = Lazy(lambda: Interval(*[jnp.asarray(value, real_type(like))] * 2))
    return Form(like, CONSTANT, FLAT, reach, Lazy(lambda: value), root=Root(math.inf, tested(value >= 0)))


class Signs:
    """Reads signs from ranges, and computes each range once."""

    def __init__(self) -> None:
        self._known: dict[Lazy, Any] = {}

    def nonnegative(self, value: Any) -> Claim:
        return tested((value.range.value(self._known).lo if isinstance(value, Form) else value) >= 0)

    def nonpositive(self, value: Any) -> Claim:
        return tested((value.range.value(self._known).hi if isinstance(value, Form) else value) <= 0)

    def negative(self, form: Form) -> Claim:
        return tested(form.range.value(self._known).hi < 0)
