"""Walks through a traced program, and gives each array that depends on the variables a form."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.convex.composition import atoms, linear
from jaxopt_global.convex.composition.claims import Claim
from jaxopt_global.convex.composition.forms import (
    AFFINE,
    CONSTANT,
    FLAT,
    Form,
    Lazy,
    Root,
    Signs,
    as_form,
    unknown,
    unknown_constant,
    whole_line,
)
from jaxopt_global.convex.composition.quadratics import Quadratics
from jaxopt_global.core.function import Function
from jaxopt_global.enclosure import interval as iv
from jaxopt_global.enclosure.graph import moves
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation
from jaxopt_global.enclosure.understood import ANY_SHIFT_DOES, check
from jaxopt_global.enclosure.walk import computed, walk
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.insides import JaxprEqn
from jaxopt_global.local.plain_rules import is_overridden
from jaxopt_global.sensitivity.norms import is_hypot, is_inner_product

_SUMS = ("reduce_sum", "cumsum", "reduce_window_sum", "convert_element_type")
_EXPONENTS = {"square": 2, "sqrt": 0.5, "rsqrt": -0.5}
_LINEAR_IN_ALL = ("add", "add_any", "sub", "neg", "complex", "conj", "imag", "fft", *_SUMS, *moves.IN_NUMPY)
_PICKS = ("slice", "squeeze")
_MOST_UNROLLED = 4000  # equations of a loop


def proved_convex(function: Function, box: Interval, index_box: Interval | None = None) -> Claim:
    """Says for each output whether it is convex in its first input on the box, for every second input in its box.

    It also vouches for autodiff's slopes, so a derivative rule of the user's own leaves the claim unproved.
    """
    proof = _Proof(box, has_index=index_box is not None)
    inputs = [proof.variables]
    if index_box is not None:
        inputs.append(unknown_constant(as_form(index_box.lo).type, Lazy(lambda: iv.between(*index_box))))
    (output,) = proof.run(function.program.jaxpr, [*function.constants(), *inputs])
    return proof.quadratics.with_curvature(as_form(output), concave=False).curvature.convex


def _varies(value: Any) -> bool:
    return isinstance(value, Form) and value.degree > CONSTANT


class _Proof:
    """A value is an array of data, or a form."""

    def __init__(self, box: Interval, has_index: bool) -> None:
        leaf, self._signs, self._has_index = Lazy(lambda: None), Signs(), has_index
        self.variables = Form(as_form(box.lo).type, AFFINE, FLAT, Lazy(lambda: iv.between(*box)), leaf)
        self.quadratics = Quadratics(leaf, jnp.zeros_like(box.lo))
        self._picked: dict[Any, list[Any]] = {}

    def run(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        return walk(closed, operands, self._equation)

    def _equation(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        if not any(isinstance(value, Form) for value in operands):
            return computed(eqn, operands)
        if eqn.primitive.name not in _PICKS:
            return self._formed(eqn, operands)
        # `x[0] * log(x[0])` picks its entry twice, and the rules must see that it is the same.
        key = eqn.primitive.name, operands[0], repr(eqn.params)
        return self._picked.get(key) or self._picked.setdefault(key, self._formed(eqn, operands))

    def _formed(self, eqn: JaxprEqn, operands: list[Any]) -> list[Any]:
        types = list(map(insides.type_of, eqn.outvars))
        try:
            check(eqn, complex_too=True)
            found = self._by_rule(eqn, operands, types)
        except UnsupportedOperation:
            found = None
        return found or list(map(unknown if any(map(_varies, operands)) else unknown_constant, types))

    def _by_rule(self, eqn: JaxprEqn, operands: list[Any], types: list[Any]) -> list[Any] | None:
        name = eqn.primitive.name
        if name in ("select_n", *insides.WITH_OWN_DERIVATIVE) and insides.is_step_of(eqn, ("entr",)):
            return [
                atoms.or_minus_infinity(operands[1]) if name == "select_n" else atoms.x_log_x(operands[0], types[0])
            ]
        if is_overridden(eqn):
            return None
        if name == "stop_gradient":  # the shift in JAX's log-sum-exp, whose result is the same for any constant
            return [unknown_constant(types[0])] if insides.is_step_of(eqn, ANY_SHIFT_DOES) else None
        if name in insides.CALLS:
            return self._call(eqn, operands, types[0])
        if name == "custom_linear_solve":
            return self.run(*insides.linear_solver(eqn, operands))
        if name in ("scan", "cond"):
            return (self._scan if name == "scan" else self._cond)(eqn, operands, types)
        if any(insides.dtype_of(atom).kind == "c" for atom in (*eqn.invars, *eqn.outvars)):
            return self._of_complex(eqn, operands, types)
        if not all(like.dtype.kind == "f" for like in types):
            return None
        if (places := _added_operands(eqn)) is not None:
            return self._added(eqn, operands, places, types)
        return [form] if (form := self._arithmetic(eqn, operands, types[0])) else None

    def _call(self, eqn: JaxprEqn, operands: list[Any], like: Any) -> list[Any]:
        has_rule = eqn.primitive.name in insides.WITH_OWN_DERIVATIVE
        name, forms = insides.name_in_jax(eqn) if has_rule else None, list(map(as_form, operands))
        if name == "logaddexp":
            return [atoms.log_add_exp(*map(self._only_convex, forms), like)]  # type: ignore[call-arg]
        if name == "xlogy" and operands[0] is operands[1]:
            return [atoms.x_log_x(forms[0], like)]
        if name == "xlogy" and not _varies(operands[0]):
            return [self._scaled(operands[0], atoms.unary("log", forms[1], forms[1].type, self._signs), like)]
        if is_hypot(eqn):  # at its tip it has the slopes of `abs`
            plain = jax.make_jaxpr(lambda a, b: jnp.sqrt(abs(a) ** 2 + abs(b) ** 2))
            return self.run(plain(*(form.type for form in forms)), operands)
        return self.run(eqn.params[insides.CALLS[eqn.primitive.name]], operands)

    def _added(self, eqn: JaxprEqn, operands: list[Any], places: Sequence[int], types: list[Any]) -> list[Any] | None:
        """Applies an operation that moves or adds the operands at those places. The others must be data."""
        name = eqn.primitive.name
        if any(isinstance(value, Form) for k, value in enumerate(operands) if k not in places):
            is_choice = name == "select_n" and not _varies(operands[0])
            return [atoms.any_of(list(map(as_form, operands[1:])), types[0])] if is_choice else None

        def apply(k: int, *values: Array) -> Array:
            return insides.bind(eqn, [*(dict(enumerate(operands)) | dict(zip(places, values))).values()])[k]

        def moved(k: int, *ranges: Interval) -> Interval:
            return iv.between(*(apply(k, *ends) for ends in zip(*ranges)))

        if not all(operands[k].type.dtype.kind == "f" for k in places if isinstance(operands[k], Form)):
            return None
        if name == "gather" and moves.filler(eqn) < 0:  # the claim of a root says that no entry is negative
            operands = [dataclasses.replace(operands[0], root=Root()), *operands[1:]]
        given, is_exact = [operands[k] for k in places], name not in (*_SUMS, "scatter-add")
        return [
            linear.added_up(functools.partial(apply, k), given, like, functools.partial(moved, k) if is_exact else None)
            for k, like in enumerate(types)
        ]

    def _arithmetic(self, eqn: JaxprEqn, operands: list[Any], like: Any) -> Form | None:
        name, signs, a, b = eqn.primitive.name, self._signs, as_form(operands[0]), as_form(operands[-1])

        def apply(*values: Array) -> Array:
            return insides.bind(eqn, values)[0]

        if name == "neg":
            return linear.negated(a)
        if name in ("add", "add_any", "sub"):
            opposite = linear.negated(b) if isinstance(operands[1], Form) else -operands[1]
            terms = operands[0], opposite if name == "sub" else operands[1]
            return linear.added_up(jnp.add, terms, like, functools.partial(iv.add, (1, 1)))
        if name in ("mul", "dot_general", "conv_general_dilated"):
            return self._product(eqn, apply, operands, like)
        if name == "div":
            if not isinstance(operands[1], Form):
                return self._scaled(1 / operands[1], a, like)
            if _varies(a) and _varies(b):
                return atoms.quotient(self._with_root(a), b, like, signs)
            return self._scaled(operands[0], self._power(b, -1, b.type), like) if _varies(b) else self._over(a, b, like)
        if name in (*_EXPONENTS, "integer_pow") or (name == "pow" and not isinstance(operands[1], Form)):
            return self._power(a, _EXPONENTS.get(name) or eqn.params.get("y", operands[-1]), like)
        if name == "pow" and not isinstance(operands[0], Form):
            return atoms.unary("exp", self._scaled(jnp.log(operands[0]), b, like), like, signs)
        if name in atoms.UNARY:
            return atoms.unary(
                name, self.quadratics.with_curvature(a, name != "log", not name.startswith("exp")), like, signs
            )
        if name.removeprefix("reduce_").removeprefix("cum") in ("max", "min"):
            is_max = name.endswith("max")
            forms = [self.quadratics.with_curvature(as_form(value), is_max, not is_max) for value in operands]
            return atoms.extreme(is_max, apply, forms, like)
        if name == "triangular_solve" and not _varies(a):
            return linear.only_affine([b], like)
        return None

    def _product(self, eqn: JaxprEqn, apply: Callable[..., Array], operands: list[Any], like: Any) -> Form | None:
        (a, b), is_elementwise = operands, eqn.primitive.name == "mul"
        if not (_varies(a) and _varies(b)):
            if _varies(b) or not isinstance(a, Form):
                return linear.weighted(apply, a, b, like, self._signs, is_elementwise)
            return linear.weighted(lambda w, x: apply(x, w), b, a, like, self._signs, is_elementwise)
        if a is b and (is_elementwise or is_inner_product(eqn)):
            entries = self._power(a, 2, a.type)
        elif (a.logarithm_of is b or b.logarithm_of is a) and (is_elementwise or is_inner_product(eqn)):
            entries = atoms.x_log_x(b if a.logarithm_of is b else a, a.type)
        else:
            reach = Lazy(iv.multiply, a.range, b.range) if is_elementwise else whole_line(like)
            return atoms.product(apply, a, b, like, reach)
        return entries if is_elementwise else linear.added_up(lambda x: apply(x, jnp.ones_like(x)), [entries], like)

    def _scaled(self, weights: Any, a: Form, like: Any) -> Form:
        return linear.weighted(jnp.multiply, weights, a, like, self._signs, is_elementwise=True)

    def _over(self, a: Form, divisor: Form, like: Any) -> Form:
        return self._scaled(unknown_constant(divisor.type, Lazy(iv.reciprocal, divisor.range)), a, like)

    def _power(self, a: Form, exponent: Any, like: Any) -> Form:
        is_root = isinstance(exponent, float | np.ndarray) and np.all((0 < exponent) & (exponent < 2))
        return atoms.power(
            self.quadratics.with_curvature(self._with_root(a) if is_root else a), exponent, like, self._signs
        )

    def _with_root(self, a: Form) -> Form:
        """A polynomial leaves out the terms of an index, which change its least value but not its Hessian."""
        return a if self._has_index else self.quadratics.with_root(a)

    def _only_convex(self, a: Form) -> Form:
        return self.quadratics.with_curvature(a, concave=False)

    def _of_complex(self, eqn: JaxprEqn, operands: list[Any], types: list[Any]) -> list[Any] | None:
        name, varying = eqn.primitive.name, list(filter(_varies, operands))
        if name == "abs":
            return [atoms.modulus(operands[0], types[0])]
        is_scaling = name in ("mul", "dot_general") and len(varying) < 2 or name == "div" and not _varies(operands[1])
        if is_scaling or name in _LINEAR_IN_ALL:
            return [linear.only_affine(varying, like) for like in types]
        return None

    def _cond(self, eqn: JaxprEqn, operands: list[Any], types: list[Any]) -> list[Any] | None:
        index, *rest = operands
        if _varies(index):
            return None
        cases = zip(*(self.run(branch, rest) for branch in eqn.params["branches"]))
        if isinstance(index, Form):
            return [atoms.any_of(list(map(as_form, own)), like) for own, like in zip(cases, types)]
        return [self._joined(functools.partial(lax.select_n, index), own, like) for own, like in zip(cases, types)]

    def _scan(self, eqn: JaxprEqn, operands: list[Any], types: list[Any]) -> list[Any] | None:
        (fixed, carried), body, length = insides.scan_layout(eqn), eqn.params["jaxpr"], eqn.params["length"]
        if not 0 < length * (1 + sum(1 for _ in insides.equations(body))) <= _MOST_UNROLLED:
            return None
        carry, rows = operands[fixed : fixed + carried], {}
        for k in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            slices = [
                self._joined(lambda whole, k=k: whole[k, ...], [value], like)
                for value, like in zip(operands[fixed + carried :], body.in_avals[fixed + carried :])
            ]
            results = self.run(body, [*operands[:fixed], *carry, *slices])
            carry, rows[k] = results[:carried], results[carried:]
        columns = zip(*(rows[k] for k in range(length)))
        return [
            *carry,
            *(self._joined(lambda *a: jnp.stack(a), own, like) for own, like in zip(columns, types[carried:])),
        ]

    @staticmethod
    def _joined(move: Callable[..., Array], values: Sequence[Any], like: Any) -> Any:
        if not any(isinstance(value, Form) for value in values):
            return move(*values)
        if like.dtype.kind == "f":
            return linear.added_up(move, values, like)
        varying = list(filter(_varies, values))
        return linear.only_affine(varying, like) if like.dtype.kind == "c" or not varying else unknown(like)


def _added_operands(eqn: JaxprEqn) -> Sequence[int] | None:
    """Returns the places of the operands that an equation only moves or adds, or `None` if it does more."""
    name = eqn.primitive.name
    if name in _SUMS or name in moves.IN_NUMPY:
        return range(len(eqn.invars))
    if name == "select_n":
        return range(1, len(eqn.invars))
    return moves.INDEXED[name] if moves.is_indexed(eqn) else (0, 2) if name == "scatter-add" else None
