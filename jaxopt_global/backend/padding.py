"""The few sizes that a problem is padded to, so that one compiled program serves many functions.

Padding takes time in every node, so the more work a batch is, the less it gets.
"""

import itertools
from typing import NamedTuple

_FEW_INSTANCES = 32  # their search takes about as long as the call around it
_MANY_INSTANCES, _FEW_VARIABLES = 256, 3  # beyond both, the LPs of the nodes are most of the time
_WIDTHS = (5, 12, 24)  # in variables; the first is the most whose nodes do without a second-order bound
_SPARE_WORK = 1200  # instances times the cube of the variables
_WORTH_PRESOLVING, _WORTH_OWN_PROGRAM = 2**18, 2**22  # in the weight of a whole job


class Padding(NamedTuple):
    """For that many instances with that many variables. Without instances, nothing is padded."""

    instances: int = 0
    variables: int = 0
    repays_presolve: bool = True

    @property
    def has_few_instances(self) -> bool:
        return self.instances <= _FEW_INSTANCES

    @property
    def fills_parts(self) -> bool:
        """Whether the independent parts of a function are searched as if each had all its variables."""
        return 0 < self.instances * self.variables**3 <= _SPARE_WORK

    @property
    def temporaries(self) -> int:
        """The fewest rows of a tape for intermediate results. All are cleared for each block."""
        return self._least(doubled_until(128, self.variables**2), 64, 64)

    def data(self, count: int) -> int:
        return doubled_until(self._least(32, 4, 4), count) if self.instances else count

    def coefficients(self, count: int) -> int:
        return doubled_until(self._least(64, 16, 16), count) if self.instances else count

    def switches(self, count: int) -> int:
        return doubled_until(self._least(64, 16, 16), count) if self.instances else count

    def conditions(self, count: int) -> int:
        """Of those by which a box can be seen to hold no root."""
        return doubled_until(self._least(16, 4, 4), count) if self.instances else count

    def rows(self, count: int) -> int:
        """Of constraints."""
        return count and self._in_short_steps(self._least(doubled_until(8, self.variables), 2, 2), count)

    def operations(self, count: int) -> int:
        """That a relaxation has envelopes for."""
        return self._in_short_steps(self._least(max(24, 2 * self.variables), 12, 2), count)

    def opaque(self, count: int) -> int:
        return count and self._in_short_steps(self._least(8, 2, 2), count)

    def _least(self, for_few: int, for_more: int, for_many: int) -> int:
        if self.has_few_instances:
            return for_few
        return for_many if self.instances >= _MANY_INSTANCES and self.variables > _FEW_VARIABLES else for_more

    def _in_short_steps(self, least: int, count: int) -> int:
        """2, 3, 4, 6, 8, 12 and so on, for sizes whose cost is their square."""
        return min(doubled_until(first, max(least, count)) for first in (2, 3)) if self.instances else count


EXACT = Padding()


class Workload(NamedTuple):
    """Says how much there is to solve, which decides how much compiling it repays. No clock has a say in that."""

    instances: int = 0  # in the whole job; 0 if no stage can be shared

    @classmethod
    def of(cls, instances: int) -> "Workload":
        """Rounds them up to a power of two, or each length of a sweep would have its own plan."""
        return cls(doubled_until(1, instances))

    def padding(self, variables: int, is_constrained: bool = False) -> Padding:
        """Returns the padding for such problems. A long job gets none, since that is up to 1.7 times faster."""
        work = self.instances * weight(variables, is_constrained)
        if not self.instances or work >= _WORTH_OWN_PROGRAM:
            return EXACT
        # The LP of a node is padded to so many columns that a few more variables cost little.
        if is_constrained and self.instances <= _FEW_INSTANCES:
            variables = next((size for size in _WIDTHS if size >= variables), variables)
        return Padding(self.instances, variables, work >= _WORTH_PRESOLVING)


def weight(variables: int, is_constrained: bool) -> int:
    """Returns a rough measure of the time that an instance takes. A node with constraints counts several times."""
    return variables**2 * (4 if is_constrained else 1)


def doubled_until(least: int, count: int) -> int:
    return next(least << k for k in itertools.count() if least << k >= count)
