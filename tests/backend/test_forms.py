"""The form for accelerators, run on a CPU, and how a form is chosen."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun

import jaxopt_global as jg
from jaxopt_global.backend import device
from jaxopt_global.backend.form import ACCELERATOR, current_form, in_form
from jaxopt_global.backend.operation import on_any_device
from jaxopt_global.jaxpr.insides import equations
from jaxopt_global.numerics.loops import long_loop
from jaxopt_global.numerics.scatter import positions, scatter
from tests.each_class import CLASSES, check
from tests.support import assert_proved, python

slow = pytest.mark.slow
TAG = "xla_cpu_small_call"
EACH_CLASS = [name if name == "box" else pytest.param(name, marks=slow) for name in CLASSES]


@pytest.fixture
def accelerator():
    with in_form(ACCELERATOR):
        yield


def slope_of(name):
    return jax.jit(jax.grad(lambda p: jax.vmap(CLASSES[name], (0, None))(p, 0.5).x.sum()))


def exported_for_accelerators(name):
    return jax.export.export(slope_of(name), platforms=["cuda", "tpu"])(np.ones(3)).mlir_module()


@pytest.mark.parametrize("name", EACH_CLASS)
def test_every_class_is_right_in_the_form_for_accelerators(name, accelerator):
    check(name, "plain")


@pytest.mark.parametrize("name", EACH_CLASS)
def test_an_export_from_a_cpu_gets_the_form_of_its_platform(name):
    assert TAG not in exported_for_accelerators(name)


@slow
def test_an_export_keeps_no_loop_over_the_instances():
    with in_form(ACCELERATOR):
        forced = exported_for_accelerators("QP")
    assert exported_for_accelerators("QP").count("stablehlo.while") == forced.count("stablehlo.while")


def test_a_function_may_print_in_order():
    calls = []

    def bowl(x):
        jax.debug.callback(lambda: calls.append(1), ordered=True)
        return (x - 0.3) ** 2

    np.testing.assert_allclose(jg.minimize(bowl, -1.0, 1.0, solver=jg.SQP()).x, 0.3)
    assert calls


@slow
def test_a_program_that_was_traced_for_a_gpu_runs_in_the_form_for_a_cpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jax.clear_caches()
    exported = jax.export.export(slope_of("box"), platforms=["cpu", "cuda"])(np.ones(3))
    assert TAG in exported.mlir_module()
    np.testing.assert_allclose(exported.call(np.ones(3)), 1)
    jax.clear_caches()


def test_the_environment_can_force_a_form(monkeypatch):
    monkeypatch.setenv("JAXOPT_GLOBAL_FORM", "accelerator")
    assert current_form() == ACCELERATOR
    monkeypatch.setenv("JAXOPT_GLOBAL_FORM", "gpu")
    with pytest.raises(ValueError, match="JAXOPT_GLOBAL_FORM"):
        current_form()


@pytest.mark.parametrize(("size", "lanes"), [(5, 3), (1000, 1), (1000, 700), (70_000, 9)])
def test_a_scatter_writes_each_address_once(size, lanes, accelerator):
    rng = np.random.default_rng(size)
    index, where = np.sort(rng.integers(0, lanes, size)).astype(np.int32), rng.random(size) < 0.3
    table, values = rng.integers(-99, 99, lanes), rng.integers(-999, 999, size)
    kinds = {"min": np.minimum, "max": np.maximum, "add": np.add, "set": lambda old, new: new}

    def each(index):
        return {how: scatter(how, jnp.asarray(table), index, jnp.asarray(values), where) for how in kinds}

    found = jax.jit(each)(index)
    for how, combine in kinds.items():
        expected = table.copy()
        for k in np.flatnonzero(where):
            expected[index[k]] = combine(expected[index[k]], values[k])
        np.testing.assert_array_equal(found[how], expected)
    writes = [eqn for eqn in equations(jax.make_jaxpr(each)(index)) if eqn.primitive.name.startswith("scatter")]
    assert [eqn.params["unique_indices"] for eqn in writes] == [True] * 4
    order, count = jax.jit(positions)(where)
    np.testing.assert_array_equal(order[:count], np.flatnonzero(where))


def test_slow_lanes_hold_up_no_others(accelerator, monkeypatch):
    monkeypatch.setattr("jaxopt_global.numerics.loops.slots", lambda _: 8)
    trips = []

    def count_up(limit, step):
        def advance(state):
            jax.debug.callback(lambda: trips.append(1))
            return state[0] + 1, state[1] + step

        return long_loop(lambda state: state[0] < limit, advance, (jnp.int32(0), jnp.zeros(())))

    limits = np.where(np.arange(80) % 16 == 3, 100, np.arange(80) % 3).reshape(4, 20)
    counts, sums = jax.jit(jax.vmap(jax.vmap(count_up, (0, None))))(limits, np.arange(4.0))
    np.testing.assert_array_equal([counts, sums], [limits, limits * np.arange(4)[:, None]])
    assert len(trips) < 300  # in chunks of eight, the five slow lanes would take 500


def test_a_batch_is_taken_in_parts_that_fit(accelerator, monkeypatch):
    monkeypatch.setattr(device, "_memory_share", lambda: 100_000)
    stage = jax.vmap(on_any_device(lambda x, shared: jnp.outer(x, x).sum() + jnp.sin(shared).sum()), (0, None))
    x, shared = np.random.default_rng(0).normal(size=(50, 30)), np.zeros(5000)
    assert ["while" in jax.jit(stage).lower(rows, shared).as_text() for rows in (x, x[:5])] == [True, False]
    np.testing.assert_allclose(jax.jit(stage)(x, shared), x.sum(1) ** 2)


def test_a_block_follows_the_batch_and_the_memory(accelerator):
    widths = [device.room((64, 8), lanes, None, 1000, 64).width for lanes in (1, 5000, 65_536, 10**6, 10**8)]
    assert widths == [1024, 8192, 65_536, 2**18, 2**18]
    assert device.room((64, 8), 65_536, None, 10**8, 64).width == 16
    with device.override(device.Override(memory=64 * 10**9)):
        assert device.room((64, 8), 10**6, None, 1000, 64).width == 2**20
        assert device.room((64, 8), 10**6, None, 10**5, 64).width == 16_384  # no wider than on a small device
    assert device.room((64, 8), 65_536, 20, 1000, 64).shared > 65_536  # or the instances would be searched in turn


@slow
@pytest.mark.parametrize("axes", [(0, 0), (None, 0)])
def test_models_of_many_instances_share_one_search(axes, accelerator):
    rng = np.random.default_rng(0)
    weights, shifts = rng.normal(size=(6, 5) if axes[0] == 0 else 5), rng.normal(size=6)

    def fun(x, weights, shift):
        return jnp.sum(jnp.sin(3 * weights * x[..., None]), -1) + shift * x

    def solve(*args):
        return jg.minimize(fun, -2.0, 2.0, args=args, solver=jg.BranchAndBound(degree=2))

    least = jax.vmap(fun, (None, *axes))(np.linspace(-2, 2, 40_001), weights, shifts).min(1)
    assert_proved(jax.jit(jax.vmap(solve, axes))(weights, shifts), least)
    assert_proved(jax.vmap(solve, axes)(weights, shifts), least)
    (call,) = (eqn for eqn in equations(jax.make_jaxpr(solve)(np.zeros(5), 0.0)) if eqn.primitive.name == "solve")
    one = jaxpr_as_fun(call.params["operation"].traced_program)
    rows = [jnp.zeros((6, *atom.aval.shape), atom.aval.dtype) for atom in call.invars]
    assert "length=6" not in str(jax.make_jaxpr(jax.vmap(lambda *row: one(*row)))(*rows))


@slow
def test_a_long_search_is_reordered_and_can_be_watched(accelerator):
    def rastrigin(x):
        return jnp.sum(x**2 - 10 * jnp.cos(6 * x + jnp.roll(x, 1)))

    stopped = jg.minimize(rastrigin, [-5] * 3, [5] * 3, ineq=lambda x: 4 - x @ x, max_steps=60_000)
    points = np.random.default_rng(0).uniform(-5, 5, (100_000, 3))
    assert stopped.bound <= stopped.value <= jax.vmap(rastrigin)(points[(points**2).sum(1) > 4]).min()


@pytest.mark.slow
def test_so_it_may_with_several_devices():
    code = "jg.minimize(lambda x: jax.debug.print('visit', ordered=True) or x * x, -1.0, 2.0, solver=jg.SQP())"
    with python(f"{code}; jax.effects_barrier()", JAX_NUM_CPU_DEVICES="2") as process:
        assert "visit" in process.communicate()[0] and process.returncode == 0
