import errno
import json
import os
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxopt_global as jg
from jaxopt_global.core.function import trace
from jaxopt_global.solve.shapes import will_be_cut
from jaxopt_global.sweeps import identity
from tests.support import python

PARAMS = np.linspace(-1, 1, 11)


def nearest(p):
    return jg.solve_qp(jnp.eye(1), -p[None], lb=0, ub=0.5, solver=jg.DualActiveSet())


def cheap(p):
    return {"twice": 2 * p, "pair": jnp.stack([p, p > 0])}


def test_it_returns_what_vmap_would_with_one_compilation(caplog, capsys):
    jax.tree.map(
        np.testing.assert_array_equal, jg.sweep(nearest, PARAMS, chunk_size=4, progress=True), jax.vmap(nearest)(PARAMS)
    )
    assert "11/11" in (shown := capsys.readouterr().err) and "11 OPTIMAL" in shown
    with jax.log_compiles():
        assert jg.sweep(nearest, np.zeros(7), chunk_size=4).status.shape == (7,)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]
    assert jg.sweep(nearest, PARAMS[:0]).x.shape == (0, 1)


@pytest.mark.parametrize(
    ("params", "options"), [({"a": PARAMS, "b": PARAMS[1:]}, {}), (1.0, {}), (PARAMS, {"chunk_size": 0})]
)
def test_bad_arguments(params, options):
    with pytest.raises(ValueError, match="leading axis|chunk_size"):
        jg.sweep(cheap, params, **options)


def resumed(folder, solve=cheap, params=PARAMS, chunk_size=3):
    counts = []
    return jg.sweep(
        solve, params, chunk_size=chunk_size, checkpoint=folder, progress=lambda done, _: counts.append(done)
    ), counts[0]


def test_a_real_kill_loses_no_finished_chunk(tmp_path):
    code = (
        "from tests.sweeps.test_sweep import nearest, PARAMS\n"
        "jg.sweep(nearest, PARAMS, chunk_size=4, checkpoint=sys.argv[1], "
        "progress=lambda done, _: done > 4 and os.kill(os.getpid(), 9))"
    )
    with python(code, tmp_path) as process:
        assert process.wait() == -9
    (tmp_path / ".chunk-8.npz.0.unfinished").write_bytes(b"PK")
    found, kept = resumed(tmp_path, nearest, chunk_size=4)
    assert kept in (7, 8) and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5))


def test_a_full_disk_and_damaged_chunks(tmp_path, monkeypatch):
    def fail_on_third(descriptor, calls=iter([False, False, True])):  # noqa: B008
        if next(calls):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setenv("JAXOPT_GLOBAL_CACHE", "0")
        patch.setattr(os, "fsync", fail_on_third)
        resumed(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2 and resumed(tmp_path)[1] in (5, 6)  # any chunk may finish first
    first, second, *_ = sorted(tmp_path.iterdir())
    first.write_bytes(first.read_bytes()[:-40])
    second.write_bytes(second.read_bytes().replace((2 * PARAMS[4]).tobytes(), np.float64(7).tobytes()))
    found, kept = resumed(tmp_path, chunk_size=2)
    assert kept == 5 and np.array_equal(found["twice"], 2 * PARAMS)


def test_another_sweep_is_refused(tmp_path):
    resumed(tmp_path)
    with pytest.raises(ValueError, match="other parameters"):
        resumed(tmp_path, params=PARAMS + 1e-12)
    with pytest.raises(ValueError, match="another problem"):
        resumed(tmp_path, lambda p: cheap(p) | {"twice": 3 * p})


def read_only(*_):
    raise OSError(errno.EROFS, "Read-only file system")


def files_in(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_an_earlier_release_opens(tmp_path, version, monkeypatch):
    shutil.copytree(Path(__file__).with_name(f"checkpoint_v{version}"), tmp_path, dirs_exist_ok=True)
    old = files_in(tmp_path)
    with pytest.raises(ValueError, match="another problem"):
        resumed(tmp_path, lambda p: nearest(jnp.minimum(p, 0.7) - (p > 0.9)), chunk_size=4)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", read_only)
        assert resumed(tmp_path, nearest, chunk_size=4)[0].success.all() and files_in(tmp_path) == old
    for stored in (0, 11):
        found, kept = resumed(tmp_path, nearest, chunk_size=4)
        assert kept == stored and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5)) and found.derivative_trusted.any()
    assert old.items() < files_in(tmp_path).items()
    np.savez(tmp_path / "chunk-0.npz", header=json.dumps({"format_version": 3}))
    with pytest.raises(ValueError, match="newer"):
        resumed(tmp_path, nearest, chunk_size=4)


def test_chunks_hold_neighbours_and_resume_with_another_size(tmp_path):
    params = np.random.default_rng(0).random((4000, 2)) * [1e-3, 1e3]
    params[:3] = [[np.nan, 0], [1e300, 0], [0, -np.inf]]
    found, _ = resumed(tmp_path, lambda p: 2 * p, params, chunk_size=1000)
    np.testing.assert_array_equal(found, 2 * params)
    files = sorted(tmp_path.iterdir())
    for file in files:
        with np.load(file) as chunk:
            assert np.all(np.ptp(params[chunk["rows"][chunk["rows"] >= 3]], 0) < [0.6e-3, 0.6e3])
    files[1].unlink()
    found, kept = resumed(tmp_path, lambda p: 2 * p, params, chunk_size=600)
    assert (len(files), kept) == (4, 3000) and np.array_equal(found, 2 * params, equal_nan=True)


def test_a_part_of_a_version_1_checkpoint_is_finished_in_version_2(tmp_path, monkeypatch):
    shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path, dirs_exist_ok=True)
    min(tmp_path.iterdir()).unlink()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Read-only"):
        patch.setattr(Path, "write_bytes", read_only)
        resumed(tmp_path, nearest, chunk_size=4)
    assert resumed(tmp_path, nearest, chunk_size=4)[1] == 0
    found, kept = resumed(tmp_path, nearest, chunk_size=4)
    assert kept == 11 and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5))


def test_results_from_another_environment_are_never_returned(tmp_path, monkeypatch):
    resumed(tmp_path, lambda p: 2 * p)
    old = files_in(tmp_path)
    monkeypatch.setattr(identity, "OWN_CODE", "another release")
    with pytest.raises(ValueError, match="another problem"):
        resumed(tmp_path, lambda p: 2 * jnp.minimum(p, -0.5))
    assert files_in(tmp_path) == old
    np.testing.assert_array_equal(resumed(tmp_path, lambda p: 2 * jnp.minimum(p, 0.7))[0], 2 * np.minimum(PARAMS, 0.7))


def test_a_function_that_calls_the_host_is_solved_again(tmp_path):
    def by_host(function):
        return lambda p: jax.pure_callback(function, jax.ShapeDtypeStruct((), p.dtype), p, vmap_method="expand_dims")

    resumed(tmp_path, by_host(np.abs))
    old, capped = files_in(tmp_path), lambda p: np.minimum(np.abs(p), 0.9)
    np.testing.assert_array_equal(resumed(tmp_path, by_host(capped))[0], capped(PARAMS))
    with pytest.raises(ValueError, match="another problem"):
        resumed(tmp_path, by_host(np.exp))
    assert files_in(tmp_path) == old


def test_the_rules_of_a_solves_functions_count_and_so_does_the_random_generator():
    def program(factor, is_partitionable):
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvp(lambda x, dot: (x[0] * x[0], factor * x[0] * dot[0]))

        def solve(p):
            with jax.threefry_partitionable(is_partitionable):
                shift = p + jax.random.normal(jax.random.key(0), (2,))[1]
            return jg.minimize(lambda x: square(x - shift), -3.0, 3.0).x

        with will_be_cut(True):
            return identity.identify(trace(solve, PARAMS[0]), []).program

    assert program(2, True) == program(2, True) not in (program(-2, True), program(2, False))


def test_every_setting_of_an_operation_counts():
    def program(function):
        return identity.identify(trace(function, np.zeros(2)), []).program

    def look_up(mode):
        return lambda x: x.at[x[0].astype(int)[None]].get(mode=mode)

    def talking(x):
        jax.debug.print("{}", x)
        return x

    assert program(look_up("clip")) == program(look_up("clip")) != program(look_up("promise_in_bounds"))
    assert program(talking) != program(lambda x: -talking(x))
    settings = [(1, 23), (12, 3), {"a": 1}, {"a": 2}, 1j, 2j, {1}, {2}, b"a", b"b", jnp.float16, jnp.float32]
    assert len(set(map(identity._digest, settings))) == len(settings)


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_a_function_may_turn_x64_on_for_its_solve():
    def solve(p):
        with jax.enable_x64(True):
            lowest = jg.solve_lp(jnp.ones(1), lb=p.astype(np.float64) + 2.0**-30).value
            return ((lowest - p) * 2.0**30).astype(np.float32)

    with jax.enable_x64(False):
        np.testing.assert_allclose(jg.sweep(solve, np.float32([1, 2])), 1, atol=1e-3)
