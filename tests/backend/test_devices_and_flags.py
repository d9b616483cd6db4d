"""JAX's own parallelism, XLA's default flags, and the switch that turns fusing off."""

import jax
import pytest

from jaxopt_global.backend.fusing import fused
from tests.each_class import CLASSES, WAYS
from tests.support import python

slow = pytest.mark.slow


def check(pairs, **environment):
    with python(f"from tests.each_class import check\nfor pair in {pairs}: check(*pair)", **environment) as process:
        assert process.wait() == 0


@pytest.mark.parametrize("way", ["shard_map", *(pytest.param(way, marks=slow) for way in WAYS[:4] + WAYS[5:6])])
def test_every_way_to_spread_a_batch(way):
    check([("box", way)], JAX_NUM_CPU_DEVICES="4")


@slow
@pytest.mark.parametrize(("k", "name"), list(enumerate(CLASSES))[1:])
def test_every_class_on_a_mesh_under_default_flags(k, name):
    """Compiling is slow, so each class takes one of the three kinds of mesh."""
    check([(name, ("sharded", "explicit", "shard_map")[k % 3])], JAX_NUM_CPU_DEVICES="4", XLA_FLAGS="")


@slow
def test_a_box_under_default_flags():
    check([("box", "plain")], XLA_FLAGS="")


@slow
def test_solves_without_fusing():
    check([("constrained", "plain"), ("LP", "plain")], JAXOPT_GLOBAL_FUSE="0")


def test_the_switch_removes_the_tag(monkeypatch):
    def is_tagged():
        return "xla_cpu_small_call" in jax.jit(lambda x: fused(jax.numpy.sin)(x)).lower(1.0).as_text()

    assert is_tagged()
    monkeypatch.setenv("JAXOPT_GLOBAL_FUSE", "0")
    assert not is_tagged()
    monkeypatch.setenv("JAXOPT_GLOBAL_FUSE", "never")
    with pytest.raises(ValueError, match="JAXOPT_GLOBAL_FUSE"):
        is_tagged()


def test_xla_compiles_a_fused_loop_into_one_routine(tmp_path):
    """Without that, results stay the same, but the README's sweep runs ten times slower."""

    def loop(x):
        return jax.lax.while_loop(lambda x: x[0] < 1e9, lambda x: jax.numpy.sin(x) + jax.numpy.roll(x, 1), x)

    jax.jit(fused(loop)).lower(jax.numpy.ones(5000)).compile({"xla_dump_to": str(tmp_path)})
    (kernel,) = tmp_path.glob("*.o")
    assert "routine" in kernel.name
