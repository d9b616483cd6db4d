from jaxopt_global.enclosure.enclose import enclose
from jaxopt_global.branch.entry import *
from jaxopt_global.qp.entry import solve_qp, solve_lp
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.support import SupportMethod
from jaxopt_global.qp.wolfe import Wolfe
from jaxopt_global.convex.sqp import SQP
from jaxopt_global.core.status import Status
__version__ = "0.1.0"
from jaxopt_global.branch.qbb import QBB
from jaxopt_global.convex.entry import minimize_convex
from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.convex.proximal_point import ProximalPoint
from jaxopt_global.semi_infinite.entry import minimize_semi_infinite
from jaxopt_global.semi_infinite.central import CentralCuttingPlane
from jaxopt_global.semi_infinite.exchange import Exchange
from jaxopt_global.fractional.entry import minimize_fractional
from jaxopt_global.fractional.dinkelbach import Dinkelbach
from jaxopt_global.fractional.dual import DualDinkelbach
from jaxopt_global.fractional.proximal import ProximalDinkelbach
from jaxopt_global.fractional.linear_dual import LinearDualDinkelbach
