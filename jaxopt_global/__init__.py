from jaxopt_global.enclosure.enclose import enclose
from jaxopt_global.branch.entry import *
from jaxopt_global.qp.entry import solve_qp, solve_lp
from jaxopt_global.qp.adaptive import AdaptiveMethod
from jaxopt_global.qp.support import SupportMethod
from jaxopt_global.qp.wolfe import Wolfe
from jaxopt_global.convex.sqp import SQP
from jaxopt_global.core.status import Status
__version__ = "0.1.0"
