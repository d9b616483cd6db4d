"""Inside a native routine some reductions take another route, which must give NumPy's results."""

import jax
import numpy as np
import pytest

from jaxopt_global.backend.fusing import fused
from jaxopt_global.numerics import linalg as la


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("length", [12, 70])
def test_extremes_agree_with_numpy_at_ties_infinities_and_nan(dtype, length):
    rng, extremes = np.random.default_rng(0), (la.largest, la.smallest, la.argmax, la.argmin)
    compute = jax.jit(fused(lambda values: [extreme(values) for extreme in extremes]))
    entries = np.array([-np.inf, -3e38, -2, -1, -1e-30, -0.0, 0.0, 1e-30, 1, 2, np.inf, np.nan, -np.nan], dtype)
    for _ in range(300):
        values = rng.choice(rng.choice(entries, rng.integers(1, 5)), length)
        np.testing.assert_array_equal(compute(values), [values.max(), values.min(), values.argmax(), values.argmin()])
