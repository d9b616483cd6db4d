"""The default for semi-infinite problems: an exchange method (Hettich and Kortanek, 1993) with Newton steps."""

import dataclasses
from typing import ClassVar

from jaxopt_global.convex.bundle import Bundle
from jaxopt_global.convex.oracle import Oracle
from jaxopt_global.core.problem import Problem
from jaxopt_global.semi_infinite.indices import IndexOracle


@dataclasses.dataclass(frozen=True)
class Exchange(Bundle):
    """Each step cuts at all the constraint's highest peaks, drops idle cuts, and takes a bundle step."""

    solves: ClassVar[tuple[str, ...]] = ("minimize_semi_infinite",)

    def oracle(self, problem: Problem) -> Oracle:
        return IndexOracle(problem)
