import jax
import jax.numpy as jnp
import numpy as np

from jaxopt_global.polytope.corners import as_mask, corner, corner_at, generic_weights, pivots
from jaxopt_global.polytope.rows import unit_half_spaces
from tests.support import enumerate_vertices


def test_pivots_reach_every_edge_of_a_degenerate_vertex():
    """The top of a pyramid over a hexagon has six edges, and a basis only three."""
    angles = np.arange(6) * np.pi / 3
    normals = np.vstack([np.column_stack([np.cos(angles), np.sin(angles), np.ones(6)]), [0, 0, -1]])
    planes = unit_half_spaces(jnp.asarray(normals), jnp.array([1.0] * 6 + [0]))
    first = np.asarray(as_mask(corner_at(planes, jnp.array([0.0, 0, 1])).basis, planes))
    perturbation = jnp.where(first, 0, generic_weights(7, planes.high))

    @jax.jit
    def neighbours(basis):
        cone = corner(planes, basis)
        return cone.apex, pivots(planes, cone, perturbation)[1]

    bases, points = [tuple(first)], []
    for basis in bases:
        apex, following = neighbours(np.array(basis))
        points.append(np.round(apex, 9) + 0)
        bases += [mask for mask in map(tuple, np.asarray(following)) if mask not in bases]
    np.testing.assert_allclose(np.unique(points, axis=0), enumerate_vertices(normals, np.r_[np.ones(6), 0]), atol=1e-8)
