import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg


def test_unproved_points_are_marked():
    solutions = jg.Solution(
        jnp.ones((4, 1)), jnp.array([1, 2, 3, jnp.inf]), None, None, jnp.array([0, 4, 0, 2]), None, {}
    )
    line = jg.plot.sweep(np.arange(4.0), solutions)
    plane = jg.plot.sweep({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}, solutions)
    assert line.axes[0].collections[-1].get_offsets()[:, 0].tolist() == [1, 3]
    assert plane.axes[0].collections[-1].get_offsets().tolist() == [[0, 1], [1, 1]]
    with pytest.raises(ValueError, match="one or two"):
        jg.plot.sweep(np.ones((4, 3)), solutions)


def test_value_and_bound_close_in():
    figure = jg.plot.convergence(lambda steps: jg.minimize(lambda x: jnp.sin(9 * x) + x / 9, 0, 9, max_steps=steps))
    value, bound = (line.get_ydata() for line in figure.axes[0].lines)
    assert len(value) > 3 and (np.diff(bound[1:]) >= 0).all() and 0 <= value[-1] - bound[-1] <= 1e-6
