"""The rules of calls, loops and branches. A loop stays a loop, with models as its state."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxopt_global.enclosure.complex_parts import Parts, as_parts
from jaxopt_global.enclosure.graph.data import is_known
from jaxopt_global.enclosure.interval import Interval
from jaxopt_global.enclosure.refusal import UnsupportedOperation, unless_refused
from jaxopt_global.enclosure.taylor import lookup
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.interpreter import Interpreter, Rule, checked, varies
from jaxopt_global.enclosure.taylor.model import Model, filled, is_model, moved, with_all_parts
from jaxopt_global.enclosure.taylor.region import Entries
from jaxopt_global.enclosure.taylor.symbols import Symbols
from jaxopt_global.enclosure.taylor.taped import run_program
from jaxopt_global.enclosure.understood import ANY_SHIFT_DOES, is_search, special_function
from jaxopt_global.jaxpr import insides
from jaxopt_global.jaxpr.dependence import dependent_results, dependent_state
from jaxopt_global.jaxpr.insides import JaxprEqn
from jaxopt_global.numerics import linalg as la


class _Border:
    """Carries values into and out of a body. Those that vary cross it as models, all of one structure."""

    def __init__(self, symbols: Symbols, avals: Sequence[Any], moving: Sequence[bool], with_void: bool) -> None:
        self._symbols, self._avals, self._moving, self._with_void = symbols, avals, moving, with_void
        self.met_void = False

    def pack(self, run: Interpreter, values: Sequence[Any]) -> list[Any]:
        """The values are those around the loop, or those at the end of a trip."""
        basis, is_outside = self._symbols.inner, run.basis == self._symbols.outer

        def model(value: Any) -> Model:
            found = self._symbols.entered(run.model(value)) if is_outside else run.model(value)
            self.met_void |= found.void is not None
            pattern = with_all_parts(basis.degree if value.dtype.kind == "f" else 0, True, self._with_void)
            found = found if value.dtype.kind == "f" else found._replace(polynomial=None)
            found = found if self._with_void else found._replace(void=None)  # doubt covers it
            return filled(basis, found, value.shape, run.columns, [pattern])

        def packed(value: Any, aval: Any) -> Any:
            return Parts(*map(model, as_parts(value))) if aval.dtype.kind == "c" else model(value)

        state = [packed(v, aval) if moving else v for v, aval, moving in zip(values, self._avals, self._moving)]
        return state if is_outside else self._symbols.renewed(state)


def _value(run: Interpreter, item: Any, aval: Any) -> Any:
    if isinstance(item, Parts):
        return Parts(*(run.entries(part, aval.shape, np.finfo(aval.dtype).dtype) for part in item))
    return run.entries(item, aval.shape, aval.dtype) if isinstance(item, Model) else item


def _models(run: Interpreter, values: Sequence[Any]) -> list[Any]:
    """Values that a body only reads."""
    return [Parts(*map(run.model, v)) if isinstance(v, Parts) else run.model(v) if varies(v) else v for v in values]


def _each_model(on_model: Callable[[Model], Model], items: Any, on_data: Callable[[Any], Any] = lambda v: v) -> Any:
    return jax.tree.map(lambda v: on_model(v) if is_model(v) else on_data(v), items, is_leaf=is_model)


def _across(
    run: Interpreter, symbols: Symbols, avals: Any, moving: Sequence[bool], loop: Callable[[_Border], list[Any]]
) -> list[Any]:
    """Most bodies cannot prove a NaN, so the flag for that is carried only after a first trace has shown one."""
    border = _Border(symbols, avals, moving, False)
    results = loop(border)
    results = loop(_Border(symbols, avals, moving, True)) if border.met_void else results
    return [_value(run, item, aval) for item, aval in zip(results, avals)]


def _in_body(run: Interpreter, basis: Basis, closed: Any, items: Sequence[Any]) -> tuple[Interpreter, list[Any]]:
    inner = run.nested(basis)
    return inner, run_program(inner, closed, [_value(inner, item, aval) for item, aval in zip(items, closed.in_avals)])


def _scan(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> list[Any]:
    (fixed, carried), body, length = insides.scan_layout(eqn), eqn.params["jaxpr"], eqn.params["length"]
    if not length:
        return [
            *operands[fixed : fixed + carried],
            *(np.zeros(t.shape, t.dtype) for t in map(insides.type_of, eqn.outvars[carried:])),
        ]
    moving = dependent_state(body, list(map(varies, operands)), fixed, carried)[fixed : fixed + carried]
    symbols, avals = Symbols.of_loop(run.basis, body, fixed, moving, length), [var.aval for var in eqn.outvars]
    constants, rows = _models(run, operands[:fixed]), _models(run, operands[fixed + carried :])
    constants = _each_model(symbols.entered, constants)

    def loop(border: _Border) -> list[Any]:
        def trip(state: list[Any], k: Array) -> tuple[list[Any], list[Any]]:
            row = functools.partial(la.at, index=k)
            own = _each_model(lambda model: symbols.entered(moved(row, model)), rows, row)
            inner, results = _in_body(run, symbols.inner, body, [*constants, *state, *own])
            return border.pack(inner, results[:carried]), _each_model(symbols.left, _models(inner, results[carried:]))

        start, trips = border.pack(run, operands[fixed : fixed + carried]), jnp.arange(length, dtype=jnp.int32)
        state, stacks = lax.scan(trip, start, trips, reverse=eqn.params["reverse"])
        return [*_each_model(symbols.left, state), *_each_model(_with_monomials_first, stacks)]

    return _across(run, symbols, avals, moving, loop)


def _with_monomials_first(stack: Model) -> Model:
    p = stack.polynomial
    return stack if p is None else stack._replace(polynomial=p._replace(terms=jnp.swapaxes(p.terms, 0, 1)))


def _while(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> list[Any]:
    condition, body = eqn.params["cond_jaxpr"], eqn.params["body_jaxpr"]
    tested, fixed = eqn.params["cond_nconsts"], eqn.params["body_nconsts"]
    avals, constants = [var.aval for var in eqn.outvars], _models(run, operands[: tested + fixed])
    moving = dependent_state(body, list(map(varies, operands[tested:])), fixed, len(avals))[fixed:]
    symbols = Symbols.of_loop(run.basis, body, fixed, moving, None)
    constants = _each_model(symbols.entered, constants)

    def going(state: list[Any]) -> Any:
        _, (answer,) = _in_body(run, symbols.inner, condition, [*constants[:tested], *state])
        if varies(answer) or answer.shape:
            raise UnsupportedOperation("while", " without a fixed number of trips")
        return answer

    def loop(border: _Border) -> list[Any]:
        def trip(state: list[Any]) -> list[Any]:
            return border.pack(*_in_body(run, symbols.inner, body, [*constants[tested:], *state]))

        return _each_model(symbols.left, lax.while_loop(going, trip, border.pack(run, operands[tested + fixed :])))

    return _across(run, symbols, avals, moving, loop)


def _cond(run: Interpreter, eqn: JaxprEqn, index: Any, *operands: Any) -> list[Any]:
    branches, avals = eqn.params["branches"], [var.aval for var in eqn.outvars]
    if is_known(index):
        return run.run(branches[int(index)], operands)
    if varies(index):
        cases = zip(*(map(unless_refused, run.run(branch, operands)) for branch in branches))
        return [run.call(lambda k, *case: lax.select_n(k, *case), index, *case) for case in cases]
    given, inputs = _models(run, operands), list(map(varies, operands))
    moving = [any(case) for case in zip(*(dependent_results(branch, inputs) for branch in branches))]

    def switch(border: _Border) -> list[Any]:
        return lax.switch(index, [lambda b=b: border.pack(*_in_body(run, run.basis, b, given)) for b in branches])

    return _across(run, Symbols(run.basis), avals, moving, switch)


def _call(run: Interpreter, eqn: JaxprEqn, *operands: Any) -> Any:
    body = eqn.params[insides.CALLS[eqn.primitive.name]]
    if special := special_function(eqn):
        return run.lazily(run.region.rules[special], operands, eqn.outvars[0].aval)
    return _search(run, eqn, *operands) if is_search(eqn) else run.run(body, operands)


def _search(run: Interpreter, eqn: JaxprEqn, table: Any, query: Any) -> Entries:
    """The place never falls as the query rises, even in a table that is not sorted."""
    if varies(table) or isinstance(query, Parts):
        raise UnsupportedOperation("searchsorted", " in a table that depends on the variables")

    def place(value: Array) -> Array:
        return insides.bind(eqn, [table, value.astype(query.dtype)])[0]

    return run.index(eqn, lookup.rising(run.basis, place, run.model(query), query.dtype))


def _stop_gradient(run: Interpreter, eqn: JaxprEqn, a: Entries) -> Entries | None:
    """The shift of a softmax cancels, so a constant may take its place, and the kinks of the maximum go."""
    if not insides.is_step_of(eqn, ANY_SHIFT_DOES):
        return None
    model = run.model(a)
    shift = la.finite_or(model.range.hi, la.finite_or(model.range.lo, 0))
    return run.result(eqn, model._replace(range=Interval(shift, shift), polynomial=None))


RULES: dict[str, Rule] = {
    **{name: _call for name in insides.CALLS},
    "scan": checked(_scan),
    "while": checked(_while),
    "cond": checked(_cond),
    "stop_gradient": _stop_gradient,
}
