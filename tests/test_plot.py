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


def test_points_are_drawn_as_branches_or_counted():
    found = np.array([[1, 0], [1, 1], [0, 0], [1, 1]], bool)
    x, unique = np.arange(8.0).reshape(4, 2), found & [True, False]
    points = jg.Points(x, x, found, x, x, unique, np.array([0, 0, 2, 5]), {}, unique)
    (line,) = jg.plot.sweep(np.arange(4.0), points).axes
    assert line.lines[0].get_xydata().tolist() == [[0, 0], [1, 2], [1, 3], [3, 6], [3, 7]]
    assert [marks.get_offsets().tolist() for marks in line.collections] == [[[1, 3], [3, 7]], [[3, 0]]]
    plane = jg.plot.sweep({"a": [0, 0, 1, 1], "b": [0, 1, 0, 1]}, points).axes[0]
    assert plane.collections[0].get_array().tolist() == [[1, 0], [2, 2]] and plane.get_ylabel() == "b"
