"""The largest problems that are accepted. Beyond them a single step takes minutes, or memory or the stack runs out."""

from typing import NamedTuple


class Limit(NamedTuple):
    """Holds the most that a problem may have of something, and what a user with more can do."""

    most: int
    what: str
    advice: str

    def check(self, count: int) -> None:
        """Raises a `ValueError` for a count above the limit."""
        if count > self.most:
            raise ValueError(f"the problem has {count:,} {self.what}, and the limit is {self.most:,}; {self.advice}")


_LOCALLY = "in minimize, solver=jg.SQP() finds a local minimum in up to 500 variables"
_SPARSELY = "the methods here are dense, so use a sparse solver"
_BY_MODELS = 'in minimize, solver=jg.BranchAndBound(engine="taylor") takes larger programs'

VARIABLES = Limit(1000, "variables", "a proof is out of reach at that size")
COUPLED_VARIABLES = Limit(300, "variables that must be searched together", _LOCALLY)
DENSE_VARIABLES = Limit(300, "variables", "this method keeps a dense matrix of them")
LOCAL_VARIABLES = Limit(500, "variables", "SQP keeps a dense Hessian, so use a first-order method")
CONSTRAINTS = Limit(1000, "constraints", "if they are a grid of one constraint, use minimize_semi_infinite")

QP_WORK = Limit(10**9, "flops a factorisation, as variables * (variables + constraints) ** 2", _SPARSELY)
LP_ENTRIES = Limit(10**7, "matrix entries, as variables * (variables + constraints)", _SPARSELY)

# XLA's code generator recurses along a chain of operations, and overflows its stack at about 6,400.
DEPTH = Limit(5500, "operations nested in each other", "write a repeated step as a loop, with lax.scan")
TRIPS = Limit(10**6, "trips in one loop", "take fewer, longer steps")
GRAPH_OPERATIONS = Limit(10**6, "scalar operations", _BY_MODELS)
GRAPH_DERIVATIVES = Limit(2 * 10**6, "partial derivatives of scalar operations", _BY_MODELS)
MODEL_WORK = Limit(2 * 10**8, "coefficients, as scalar operations * variables", "use fewer data, or fewer variables")
