"""The public names."""

import jaxopt_global.plot as plot
import jaxopt_global.reductions as reductions
from jaxopt_global.concave.cones import ConeBisection, ConeSplitting
from jaxopt_global.concave.linearised_subgradient import LinearisedSubgradient
from jaxopt_global.concave.minimize_concave import minimize_concave
from jaxopt_global.concave.outer_approximation import OuterApproximation
from jaxopt_global.concave.projected_subgradient import ProjectedSubgradient
from jaxopt_global.concave.tuy import TuyCuts
from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.convex.proximal_point import ProximalPoint
from jaxopt_global.core.solution import Solution
from jaxopt_global.core.solver import Solver, State
from jaxopt_global.core.status import Status
from jaxopt_global.dc.dca import DCA
from jaxopt_global.dc.minimize_dc import minimize_dc
from jaxopt_global.enclosure.enclose import enclose
from jaxopt_global.entry_points.minimize import make_problem, maximize, minimize
from jaxopt_global.entry_points.minimize_convex import minimize_convex
from jaxopt_global.entry_points.solve_qp import solve_lp, solve_qp
from jaxopt_global.fractional.dinkelbach import Dinkelbach
from jaxopt_global.fractional.dual import DualDinkelbach
from jaxopt_global.fractional.linear_dual import LinearDualDinkelbach
from jaxopt_global.fractional.minimize_fractional import minimize_fractional
from jaxopt_global.fractional.proximal import ProximalDinkelbach
from jaxopt_global.local.sqp import SQP
from jaxopt_global.models.files import read_model
from jaxopt_global.models.from_pyomo import from_pyomo
from jaxopt_global.models.model import Model
from jaxopt_global.points.find_minimizers import find_minimizers
from jaxopt_global.points.find_roots import find_roots
from jaxopt_global.points.points import Points
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.dual_active_set import DualActiveSet
from jaxopt_global.qp.dual_simplex import DualSimplex
from jaxopt_global.qp.support import SupportMethod
from jaxopt_global.qp.wolfe import Wolfe
from jaxopt_global.reverse_convex.complementarity import Complementarity
from jaxopt_global.reverse_convex.edge_cuts import EdgeCuts
from jaxopt_global.reverse_convex.edge_search import EdgeSearch
from jaxopt_global.reverse_convex.minimize_reverse_convex import minimize_reverse_convex
from jaxopt_global.reverse_convex.reverse_descent import ReverseDescent
from jaxopt_global.reverse_convex.two_phase import TwoPhase
from jaxopt_global.reverse_convex.vertex_ranking import VertexRanking
from jaxopt_global.search.branch_and_bound import BranchAndBound
from jaxopt_global.search.qbb.qbb import QBB
from jaxopt_global.semi_infinite.central import CentralCuttingPlane
from jaxopt_global.semi_infinite.exchange import Exchange
from jaxopt_global.semi_infinite.minimize_semi_infinite import minimize_semi_infinite
from jaxopt_global.sweeps.sweep import sweep
from jaxopt_global.verification.result import Verification
from jaxopt_global.verification.verify import verify

__all__ = [
    "DCA",
    "QBB",
    "SQP",
    "AdaptiveMethod",
    "BranchAndBound",
    "Bundle",
    "CentralCuttingPlane",
    "Complementarity",
    "ConeBisection",
    "ConeSplitting",
    "Dinkelbach",
    "DualActiveSet",
    "DualDinkelbach",
    "DualSimplex",
    "EdgeCuts",
    "EdgeSearch",
    "Exchange",
    "LinearDualDinkelbach",
    "LinearisedSubgradient",
    "Model",
    "OuterApproximation",
    "Points",
    "ProjectedSubgradient",
    "ProximalDinkelbach",
    "ProximalPoint",
    "ReverseDescent",
    "Solution",
    "Solver",
    "State",
    "Status",
    "SupportMethod",
    "TuyCuts",
    "TwoPhase",
    "Verification",
    "VertexRanking",
    "Wolfe",
    "enclose",
    "find_minimizers",
    "find_roots",
    "from_pyomo",
    "make_problem",
    "maximize",
    "minimize",
    "minimize_concave",
    "minimize_convex",
    "minimize_dc",
    "minimize_fractional",
    "minimize_reverse_convex",
    "minimize_semi_infinite",
    "plot",
    "read_model",
    "reductions",
    "solve_lp",
    "solve_qp",
    "sweep",
    "verify",
]
