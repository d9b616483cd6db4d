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
        "progress=lambda done, _: done == 8 and os.kill(os.getpid(), 9))"
    )
    with python(code, tmp_path) as process:
        assert process.wait() == -9
    (tmp_path / ".chunk-8.npz.0.unfinished").write_bytes(b"PK")
    found, kept = resumed(tmp_path, nearest, chunk_size=4)
    assert kept == 8 and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5))


def test_a_full_disk_and_damaged_chunks(tmp_path, monkeypatch):
    def fail_on_third(descriptor, calls=iter([False, False, True])):  # noqa: B008
        if next(calls):
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fail_on_third)
        resumed(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2 and resumed(tmp_path)[1] == 6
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


def test_a_version_1_checkpoint_opens_whole(tmp_path):
    shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path, dirs_exist_ok=True)
    found, kept = resumed(tmp_path, nearest, chunk_size=4)
    assert kept == 11 and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5)) and found.success.all()
    assert not found.derivative_trusted.any()
    with pytest.raises(ValueError, match="another problem"):
        resumed(tmp_path, lambda p: nearest(-p), chunk_size=4)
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


def test_a_part_of_a_version_1_checkpoint_is_finished_in_version_2(tmp_path):
    shutil.copytree(Path(__file__).with_name("checkpoint_v1"), tmp_path, dirs_exist_ok=True)
    min(tmp_path.iterdir()).unlink()
    assert resumed(tmp_path, nearest, chunk_size=4)[1] == 7
    found, kept = resumed(tmp_path, nearest, chunk_size=4)
    assert kept == 11 and np.allclose(found.x[:, 0], np.clip(PARAMS, 0, 0.5))
