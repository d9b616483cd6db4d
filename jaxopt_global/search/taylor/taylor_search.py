"""Sets up branch and bound on Taylor models."""

import dataclasses

import jax.numpy as jnp

from jaxopt_global.backend.device import model_columns, nodes_in_block, pass_columns
from jaxopt_global.core.problem import Problem
from jaxopt_global.core.status import Status, first_status
from jaxopt_global.enclosure import census
from jaxopt_global.enclosure.taylor.basis import Basis
from jaxopt_global.enclosure.taylor.form import Form, Passes
from jaxopt_global.enclosure.taylor.modelled import Modelled
from jaxopt_global.search.multistart import by_autodiff
from jaxopt_global.search.relaxation.constrained_search import hinted
from jaxopt_global.search.relaxation.loosening import rounding_of_rows
from jaxopt_global.search.taylor.expander import TaylorExpander
from jaxopt_global.search.tree_search import Setup, TreeSearch


@dataclasses.dataclass(frozen=True)
class TaylorSearch(TreeSearch):
    form: Form = Form(2)
    multistart: bool = False

    def set_up(self, problem: Problem) -> Setup:
        modelled = Modelled((problem.objective, problem.ineq, problem.eq), self.form)
        rows = Basis(problem.size, self.form.degree, problem.lower.dtype).count(self.form.degree)
        counted = census.of_functions(modelled.functions)
        columns = model_columns(rows * counted.largest)
        if self.form.passes == Passes.FULL:
            rows += 2 * counted.largest
            columns = min(columns, pass_columns(rows * counted.largest))
        width = nodes_in_block(columns, 4 * problem.size**3 + rows * counted.operations)
        expander = TaylorExpander(modelled, problem.lower, width)
        root, status = (
            jnp.concatenate([problem.lower, problem.upper]),
            first_status((problem.is_invalid(), Status.INVALID)),
        )
        data = root if problem.integers is None else jnp.concatenate([root, rounding_of_rows(problem)])
        column = expander, root[None], data, *hinted(problem, modelled), problem.tol, status
        if not (self.multistart and (multistart := by_autodiff(modelled.functions, problem.lower))):
            return self.one_part(*column, expander.shared, problem.integers)
        setup = self.one_part(*column, (*expander.shared, multistart.shared), problem.integers)
        return setup.with_multistart(lambda: multistart)
