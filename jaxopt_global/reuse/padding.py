"""The few sizes that a problem is padded to, so that one compiled program serves many functions."""

import itertools
from typing import NamedTuple

_FEW_INSTANCES = 32  # their search takes about as long as the call around it, so padding costs them little
_SPARE_WORK = 1200  # instances times the cube of the variables


class Padding(NamedTuple):
    """For a batch of that many `instances`. Without their number, nothing is padded."""

    instances: int | None = None

    @property
    def is_on(self) -> bool:
        return self.instances is not None

    @property
    def has_few_instances(self) -> bool:
        return self.instances is not None and self.instances <= _FEW_INSTANCES

    @property
    def temporaries(self) -> int:
        """The fewest rows of a tape for intermediate results. All are cleared for each block."""
        return self._rounded(0, 128, 64)

    def data(self, count: int) -> int:
        return self._rounded(count, 32, 4)

    def coefficients(self, count: int) -> int:
        return self._rounded(count, 64, 16)

    def rows(self, count: int) -> int:
        """Of constraints."""
        return count and self._rounded(count, 8, 2)

    def operations(self, count: int) -> int:
        """Of a relaxation. The time of its LP grows with their square, so the steps are shorter."""
        size = self._rounded(count, 24, 12)
        return size * 2 // 3 if self.is_on and size > 24 and count <= size * 2 // 3 else size

    def opaque(self, count: int) -> int:
        return count and self._rounded(count, 4, 2)

    def fills_parts(self, variables: int) -> bool:
        """Whether the independent parts of a function are searched as if each had all its variables."""
        return self.instances is not None and self.instances * variables**3 <= _SPARE_WORK

    def _rounded(self, count: int, least_for_few: int, least_for_many: int) -> int:
        if self.instances is None:
            return count
        return doubled_until(least_for_few if self.has_few_instances else least_for_many, count)


EXACT = Padding()


def doubled_until(least: int, count: int) -> int:
    return next(least << k for k in itertools.count() if least << k >= count)
