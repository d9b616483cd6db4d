"""Turns a Pyomo model into formulas. Pyomo is imported only once one is given."""

import math
import numbers
from typing import Any

import numpy as np

from jaxopt_global.models.errors import ModelError, check_size, unsupported
from jaxopt_global.models.formula_model import FormulaModel, Range, rows_of
from jaxopt_global.models.formulas import Formulas
from jaxopt_global.models.model import Model
from jaxopt_global.models.nl.segments import SOS_SUFFIXES
from jaxopt_global.models.switches import with_switches

_HARMLESS = ("Block", "Objective", "Constraint", "Suffix")  # of the kinds of component that can be active
_REFUSED = {
    "SOSConstraint": "special ordered sets",
    "Complementarity": "complementarity constraints",
    "LogicalConstraint": "logical constraints",
    "Disjunct": "disjunctions",
    "Disjunction": "disjunctions",
}
_UNDISCRETISED = ("DerivativeVar", "Integral")  # a discretisation gives them another kind
_FIXING_TOLERANCE = 1e-8  # that of Pyomo's writer
# By the name of a class of expressions, or of one that it derives from.
_OPERATIONS = {
    "SumExpression": "sum",
    "ProductExpression": "mul",
    "DivisionExpression": "truediv",
    "NegationExpression": "neg",
    "PowExpression": "pow",
    "MaxExpression": "maximum",
    "MinExpression": "minimum",
    "Expr_ifExpression": "where",
    "EqualityExpression": "eq",
    "NotEqualExpression": "ne",
}
_FUNCTIONS = {name: name for name in "abs floor ceil sqrt exp log log10 sin cos tan sinh cosh tanh".split()}
_FUNCTIONS |= {f"a{name}": f"arc{name}" for name in "sin cos tan sinh cosh tanh".split()}


def from_pyomo(model: Any) -> Model:
    """Translates a Pyomo model as it stands now. That model is neither kept nor changed.

    Args:
        model: a concrete model. Only active components count, and a fixed variable is a constant.

    Returns:
        A `Model`, whose parameters are the mutable `Param`s.

    >>> import pyomo.environ as pyo
    >>> m = pyo.ConcreteModel()
    >>> m.price, m.units = pyo.Param(initialize=5, mutable=True), pyo.Var(within=pyo.Integers, bounds=(0, 9))
    >>> m.profit = pyo.Objective(expr=m.price * m.units - m.units**2, sense=pyo.maximize)
    >>> float(jg.from_pyomo(m).solve({"price": 6.5}).x["units"])
    3.0
    """
    if not is_pyomo_model(model):
        raise TypeError(f"model must be a Pyomo model, got {type(model).__name__}")
    if not model.is_constructed():
        raise ModelError("the model is abstract; pass the result of its create_instance()")
    return _Translation(model).model()


def is_pyomo_model(value: Any) -> bool:
    return "BlockData" in (name.lstrip("_") for name in _classes(value))


def _classes(value: Any) -> list[str]:
    return [kind.__name__ for kind in type(value).__mro__]


class _Translation:
    def __init__(self, block: Any) -> None:
        import pyomo.environ

        self._pyomo, self._block, self._formulas = pyomo.environ, block, Formulas()
        self._variables: list[Any] = []
        self._fixed: list[Any] = []
        self._parameters: dict[str, Any] = {}
        self._known: dict[int, tuple[Any, int]] = {}  # by id. Each object is kept, so that its id stays its own.

    def model(self) -> FormulaModel:
        self._check_components()
        self._declare_parameters()
        pyomo, formulas = self._pyomo, self._formulas
        objectives, constraints = self._active(pyomo.Objective), self._active(pyomo.Constraint)
        if len(objectives) > 1:
            raise ModelError(f"only one objective may be active, but {', '.join(o.name for o in objectives)} are")
        objective = self._of(objectives[0], objectives[0].expr) if objectives else formulas.number(0)
        bodies, sides = [self._of(row, row.body) for row in constraints], list(map(self._range, constraints))
        declared = list(self._block.component_data_objects(pyomo.Var, active=True))
        for variable in (v for v in declared if (v.fixed and v.value is not None) or self._cannot_rest(v)):
            self._of(variable, variable)
        variables = list(self._variables)
        if not variables:
            raise ModelError("no variable that is not fixed occurs in the objective or in a constraint")
        check_size(len(variables), len(constraints))
        for variable in (v for v in variables if not (v.is_integer() or v.is_continuous())):
            raise unsupported(f"the domain of '{variable.name}', which is no range of real or whole numbers,")
        used = set(map(id, variables))
        others = [v for v in declared if id(v) not in used]
        bounds, unused = list(map(self._range, variables)), {v.name: self._resting(v) for v in others}
        if self._parameters:
            objective, *bodies = with_switches(formulas, [objective, *bodies], [bound.low for bound in bounds])
            bounds, sides = ([Range(*with_switches(formulas, r, ())) for r in ranges] for ranges in (bounds, sides))
        # A variable that takes no part has no place in the box, so its crossed bounds cross those of the first one.
        for is_hollow in map(self._is_hollow, [*self._fixed, *(v for v in others if not v.fixed)]):
            crossed = zip(map(formulas.number, (1, 0)), bounds[0])
            bounds[0] = Range(*(formulas.apply("where", is_hollow, *ends) for ends in crossed))
        return FormulaModel(
            names=[variable.name for variable in variables],
            integrality=np.array([variable.is_integer() for variable in variables]),
            rows=rows_of(formulas, [row.name for row in constraints], sides),
            sign=-1 if objectives and objectives[0].sense == pyomo.maximize else 1,
            warnings=[],
            parameters={name: _default(parameter) for name, parameter in self._parameters.items()},
            indexed=self._indexed(),
            formulas=formulas,
            objective=objective,
            bodies=bodies,
            sides=sides,
            bounds=bounds,
            start={k: float(v.value) for k, v in enumerate(variables) if v.value is not None},
            unused=unused,
        )

    def _active(self, kind: Any) -> list[Any]:
        return list(self._block.component_data_objects(kind, active=True))

    def _check_components(self) -> None:
        for component in self._block.component_objects(active=True):
            kind, can_be_active = component.ctype.__name__, "ActiveComponent" in _classes(component)
            if can_be_active and kind not in _HARMLESS and any(part.active for part in component.values()):
                raise unsupported(f"{_REFUSED.get(kind, f'components of type {kind}')} ('{component.name}')")
            if kind == "Suffix" and component.local_name in SOS_SUFFIXES and _is_sent(component):
                raise unsupported(f"special ordered sets (the suffix '{component.name}')")
            if kind in _UNDISCRETISED or (kind == "ContinuousSet" and not component.get_discretization_info()):
                raise ModelError(f"'{component.name}' of pyomo.dae is not discretised; apply dae.collocation first")

    def _groups(self) -> list[Any]:
        return [group for group in self._block.component_objects(self._pyomo.Param, active=True) if group.mutable]

    def _declare_parameters(self) -> None:
        """Also those that nothing reads, if they have a value."""
        self._parameters |= {p.name: p for group in self._groups() for p in group.values() if _default(p) is not None}

    def _indexed(self) -> dict[str, dict[Any, str]]:
        """The names in each indexed parameter, in the order of its set."""
        entries = {
            group.name: {index: p.name for index, p in group.items() if p.name in self._parameters}
            for group in self._groups()
            if group.is_indexed()
        }
        return {name: group for name, group in entries.items() if group}

    def _range(self, owner: Any) -> Range:
        ends = (owner.lower, -math.inf), (owner.upper, math.inf)
        return Range(*(self._of(owner, default if end is None else end) for end, default in ends))

    def _is_hollow(self, variable: Any) -> int:
        """The condition that its bounds leave it no value."""
        f, (low, high) = self._formulas, self._range(variable)
        if variable.fixed:
            value, tolerance = f.number(variable.value), f.number(_FIXING_TOLERANCE)
            excess = f.apply("maximum", f.apply("sub", low, value), f.apply("sub", value, high))
            if (is_outside := f.apply("gt", excess, tolerance)) == f.number(True):
                raise ModelError(
                    f"'{variable.name}' is fixed at {variable.value}, outside its bounds {variable.bounds}"
                )
            return is_outside
        if variable.is_integer():
            low, high = f.apply("ceil", low), f.apply("floor", high)
        return f.apply("not", f.apply("le", low, high))

    def _cannot_rest(self, variable: Any) -> bool:
        """Whether no parameters could put it in its domain by moving it into its bounds. It then takes part."""
        is_range = variable.is_integer() or variable.is_continuous()
        return not variable.fixed and (not is_range or self._is_hollow(variable) == self._formulas.number(True))

    def _resting(self, variable: Any) -> int:
        """The value of one that takes no part: its own, moved into its bounds."""
        f, (low, high) = self._formulas, self._range(variable)
        value = f.number(variable.value or 0)
        if variable.fixed:
            return value
        if variable.is_integer():
            value, low, high = f.apply("floor", value), f.apply("ceil", low), f.apply("floor", high)
        return f.apply("minimum", f.apply("maximum", value, low), high)

    def _of(self, owner: Any, expression: Any) -> int:
        """Without recursion, since an expression built in a loop can be deep."""
        pending = [expression]
        try:
            while pending:
                node = pending.pop()
                if id(node) in self._known:
                    continue
                if not (hasattr(node, "is_expression_type") and node.is_expression_type()):
                    self._known[id(node)] = node, self._leaf(node)
                elif missing := [arg for arg in node.args if id(arg) not in self._known]:
                    pending += [node, *reversed(missing)]
                else:
                    self._known[id(node)] = node, self._operation(node, [self._known[id(a)][1] for a in node.args])
            self._formulas.require_numbers(formula := self._known[id(expression)][1])
        except ModelError as error:
            raise ModelError(f"in '{owner.name}': {error}") from None
        return formula

    def _leaf(self, node: Any) -> int:
        is_pyomos = hasattr(node, "is_variable_type")
        if is_pyomos and node.is_variable_type() and not node.fixed:
            self._variables.append(node)
            return self._formulas.variable(len(self._variables) - 1)
        if is_pyomos and node.is_parameter_type() and not node.is_constant():
            self._parameters.setdefault(node.name, node)
            return self._formulas.parameter(list(self._parameters).index(node.name))
        value = self._pyomo.value(node, exception=False) if is_pyomos else node
        if not isinstance(value, numbers.Real):
            raise ModelError(f"'{node}' has no number for its value")
        self._fixed += [node] if is_pyomos and node.is_variable_type() else []
        return self._formulas.number(float(value))

    def _operation(self, node: Any, operands: list[int]) -> int:
        f, classes = self._formulas, _classes(node)
        if node.is_named_expression_type():
            return operands[0]
        if "UnaryFunctionExpression" in classes and node.getname() in _FUNCTIONS:
            return f.apply(_FUNCTIONS[node.getname()], *operands)
        if {"InequalityExpression", "RangedExpression"} & set(classes):
            steps = zip(np.atleast_1d(node.strict), operands, operands[1:])
            return f.apply("and", *(f.apply("lt" if is_strict else "le", *pair) for is_strict, *pair in steps))
        for name in (name for name in classes if name in _OPERATIONS):
            return f.apply(_OPERATIONS[name], *operands) if operands else f.number(0)
        raise unsupported("external functions" if "ExternalFunctionExpression" in classes else f"'{node.getname()}'")


def _is_sent(suffix: Any) -> bool:
    """Whether Pyomo would hand a solver any value of it but zero."""
    return suffix.export_enabled() and any(suffix.values())


def _default(parameter: Any) -> float | None:
    value = parameter(exception=False)
    return float(value) if isinstance(value, numbers.Real) else None
