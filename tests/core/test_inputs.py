import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from experiments.searches.jax_calls import same
from jaxopt_global.core.function import trace
from jaxopt_global.core.layout import flatten_box


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: jg.minimize(jnp.sum, [0, 0], [1, 1, 1]), "upper"),
        (lambda: jg.minimize(jnp.sum, {"a": 0.0}, {"b": 1.0}), "upper"),
        (lambda: jg.minimize(jnp.sum, None, 1), "lower"),
        (lambda: jg.minimize(jnp.sum, [0, None], 1), "lower"),
        (lambda: jg.minimize(jnp.sum, "low", 1), "lower"),
        (lambda: jg.minimize(jnp.sum, [], []), "empty"),
        (lambda: jg.minimize(jnp.sin, [0, 0], 1), "fun"),
        (lambda: jg.minimize(3, 0, 1), "fun"),
        (lambda: jg.minimize(jnp.sum, 0, 1, ineq=lambda x: x > 0), "ineq"),
        (lambda: jg.minimize(jnp.sum, [0, 0], 1, x0=[0, 0, 0]), "x0"),
        (lambda: jg.minimize(jnp.sum, 0, 1, args=jnp.ones(2)), "args"),
        (lambda: jg.minimize(jnp.sum, 0, 1, atol=-1), "atol"),
        (lambda: jg.minimize(jnp.sum, 0, 1, solver="QBB"), "solver"),
        (lambda: jg.minimize(jnp.sum, 0, 1, solver=jg.Wolfe()), "solve_qp"),
        (lambda: jg.minimize(jax.lax.bessel_i0e, 1, 2), "bessel_i0e"),
        (lambda: jg.minimize(lambda x: x[jnp.argsort(x)[0]], [0, 0], 1), "argsort"),
        (lambda: jg.solve_qp(np.eye(3), [1, 1]), "P must"),
        (lambda: jg.solve_lp([1, 1], G=[[1, 1]]), "G and h"),
        (lambda: jg.solve_lp([1, 1], A=[[1, 1]], b=[1, 2]), "b must"),
        (lambda: jg.solve_lp([1, 1], lb=[0, 0, 0]), "lb must"),
        (lambda: jg.minimize_fractional(lambda x: x, lambda x: x[:2], [1, 1, 1], 2), "denominators"),
        (lambda: jg.minimize_reverse_convex(jnp.exp, jnp.square, 0, 1, solver=jg.EdgeSearch()), "linear objective"),
        (lambda: jg.QBB(split=0.9), "split"),
    ],
)
def test_a_mistake_is_named_at_trace_time(call, named):
    with pytest.raises((TypeError, ValueError), match=named):
        call()


@pytest.mark.parametrize(
    ("lower", "upper", "shape", "dtype"),
    [
        ([0, 1], (2, 3), (2,), "float64"),
        (np.zeros((2, 1), int), 5, (2, 1), "float64"),
        (0, np.ones(3, np.float32), (3,), "float32"),
        (np.float32(0), 1.0, (), "float32"),
    ],
)
def test_bounds_give_the_shape_and_the_precision(lower, upper, shape, dtype):
    layout, low, _ = flatten_box(lower, upper)
    assert (layout.unflatten(low).shape, low.dtype) == (shape, dtype)


def test_programs_are_equal_just_if_only_their_data_differ():
    def program(weights, power=2, index=(0, 1)):
        return trace(lambda x: jax.nn.relu(weights @ x[np.array(index)]) ** power, np.zeros(2)).program

    assert program(np.ones(2)) == program(np.arange(2.0))
    assert program(np.ones(2)) != program(np.ones(2), power=3)
    assert program(np.ones(2)) != program(np.ones(2), index=(1, 0))


def test_programs_differ_by_their_derivative_rules():
    def program(rule, k):
        return trace(lambda x: jax.nn.softplus(rule(x, k)), np.zeros(2)).program

    def by_closure(x, k):
        backward = jax.custom_vjp(lambda v: v)
        backward.defvjp(lambda v: (v, None), lambda _, weight: (k * weight,))
        return backward(x)

    def in_second_order(x, k):
        square = jax.custom_jvp(lambda v: v * v)
        square.defjvps(lambda tangent, _, v: 2 * same(v, k) * tangent)
        return square(x)

    for rule in (same, by_closure, in_second_order):
        assert program(rule, 1.0) == program(rule, 1.0) != program(rule, 3.0)


def test_a_traced_function_keeps_its_own_copy_of_arrays():
    index, weights = np.array([0]), np.ones(64)
    function = trace(lambda x: weights[:1] @ x[index], np.zeros(2))
    index[0], weights[0] = 1, 9
    assert function(jnp.array([2.0, 5.0])) == 2


def test_an_array_inside_a_jitted_function_may_change_between_solves():
    target = np.array([1.0, 0.5])
    distance = jax.jit(lambda x: ((x - target) ** 2).sum())
    before = trace(distance, np.zeros(2))
    target[0] = 2
    after = trace(distance, np.zeros(2))
    # JAX decides which values its own cache holds. Two traces may share compiled solves only if they compute the same.
    assert before(jnp.zeros(2)) == 1.25 and after(jnp.zeros(2)) == distance(jnp.zeros(2))
    assert before.program != after.program or after(jnp.zeros(2)) == 1.25


PAIR = np.zeros(2)


@pytest.mark.parametrize(
    ("variables", "flags", "expected"),
    [
        ((PAIR, PAIR), [True, False], [1, 1, 0, 0]),
        ([PAIR, (PAIR, 0.0)], [False, True], [0, 0, 1, 1, 1]),
        ([PAIR, (PAIR, PAIR)], [False, True, False], [0, 0, 1, 1, 0, 0]),
        ((PAIR, PAIR), [[True, False], [False, True]], [1, 0, 0, 1]),
        ([{"b": 0, "a": 0}, PAIR], [True, False], [1, 1, 0, 0]),
        ({"b": PAIR, "a": 0}, {"b": [True, False], "a": False}, [0, 1, 0]),
        ({"only": PAIR}, [True, False], [1, 0]),
        ({"units": 0, "flow": 0}, [True, False], None),
        ({"units": PAIR, "flow": PAIR}, np.array([True, False]), None),
        ([{"units": 0, "flow": 0}, PAIR], [True, False, False], None),
        ({"part": {"units": 0, "flow": 0}}, {"part": (True, False)}, None),
        ((np.zeros(3), np.zeros(3)), [True, False, True], None),
    ],
)
def test_a_list_of_flags_follows_only_an_order_that_the_user_gave(variables, flags, expected):
    layout = flatten_box(variables, 1)[0]
    if expected is None:
        with pytest.raises(ValueError, match="integrality has a list"):
            layout.mask("integrality", flags)
    else:
        assert layout.mask("integrality", flags).tolist() == expected


@pytest.mark.parametrize("named", ["lower", "upper", "x0"])
@pytest.mark.parametrize("leaf", [0.0, PAIR])
def test_a_list_is_no_corner_and_no_hint_for_a_dict(named, leaf):
    given = dict.fromkeys(("lower", "upper", "x0"), {"units": leaf, "flow": leaf}) | {named: [0.0, 1.0]}
    with pytest.raises(ValueError, match="has the structure"):
        jg.minimize(lambda x: 0.0, **given)
