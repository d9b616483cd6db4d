"""Mistakes in a sweep's inputs and outputs are reported before anything is solved."""

import jax
import numpy as np
import pytest

from jaxopt_global.cli import cluster, parameters, sweep_command
from jaxopt_global.cli.main import main

GRID = "[grid]\na = [1, 2]"


class Solving(BaseException):
    pass


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """The exit code and the messages. The code is `None` if the command got as far as solving."""
    (folder := tmp_path / "jax").mkdir()
    monkeypatch.chdir(folder)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")

    def sweep(solve, params, **_):
        solve({name: column[0] for name, column in params.items()})

    monkeypatch.setattr(sweep_command, "sweep", sweep)

    def call(settings, *flags, top="", body="pass"):
        source = f"import numpy as np\n{top}\ndef solve(a, radius=1):\n    {body}\n    raise np.Solving\n"
        monkeypatch.setattr(np, "Solving", Solving, raising=False)
        (folder / "model.py").write_text(source)
        (folder / "c.toml").write_text(f'problem = "model.py:solve"\n{settings}')
        try:
            code = main(["sweep", "c.toml", *flags])
        except Solving:
            code = None
        return code, capsys.readouterr().err

    return call


@pytest.mark.parametrize(
    ("axis", "message"),
    [
        ("{start = -1, stop = 1, count = 3, log = true}", "same sign"),
        ("{start = 0, stop = 1, count = 3, log = true}", "not be zero"),
        ('{start = 1, stop = 2, count = 3, log = "false"}', "grid.a.log must be true or false"),
        ("{start = 1, stop = inf, count = 3}", "grid.a.stop must be a finite number"),
        ("{start = 1, stop = 2, count = true}", "grid.a.count"),
        ("{start = 1, count = 2}", "grid.a.stop"),
        ("[1, nan]", "grid.a must be"),
        ("{start = 0, stop = 1, count = 100_000}\nradius = {start = 0, stop = 1, count = 100_000}", "limit is 100,0"),
    ],
)
def test_bad_grids(command, axis, message):
    code, output = command(f"[grid]\na = {axis}")
    assert code == 2 and message in output


@pytest.mark.parametrize(
    ("flags", "expected", "message"),
    [
        (["-o", "c.toml/r.csv"], 3, "cannot write c.toml/r.csv"),
        (["--plot", "c.toml/r.png"], 3, "cannot write c.toml/r.png"),
        (["--plot", "r.xyz"], 2, "'xyz' is not supported"),
        (["--plot", "new/r.SVG"], None, ""),
    ],
)
def test_outputs_are_tried_first(command, flags, expected, message):
    code, output = command(GRID, *flags)
    assert code == expected and message in output


def test_a_folder_without_write_permission(command, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("pathlib.Path.write_bytes", refuse)  # tests may run as root, whom no folder refuses
    assert command(GRID, "-o", "r.csv") == (3, "jaxopt-global: cannot write r.csv: Permission denied\n")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"top": "np.loadtxt('missing.txt')"}, "model.py, line 2: FileNotFoundError: missing.txt not found"),
        ({"body": "open('c.toml/x')"}, "model.py, line 4: NotADirectoryError"),
        ({"top": "1 +"}, "model.py, line 2: SyntaxError"),
        ({"top": "raise SystemExit"}, "model.py, line 2: SystemExit"),
    ],
)
def test_errors_in_the_problem_name_the_users_line(command, where, message):
    code, output = command(GRID, **where)
    assert code == 2 and message in output


def test_a_misspelt_optional_column_and_a_huge_file(command, monkeypatch):
    for name in ("raduis", "Radius (m)", "note"):
        np.savez("p.npz", a=[1], **{name: [2]})
        code, output = command('parameters = "p.npz"')
        assert code is None if name == "note" else code == 2 and "did you mean 'radius'" in output
        assert name == "note" or f'carry = ["{name}"]' in output
        assert command(f'parameters = "p.npz"\ncarry = ["{name}"]') == (None, "")
    assert "carry must be a list" in command('parameters = "p.npz"\ncarry = [1]')[1]
    np.savez_compressed("p.npz", a=np.zeros(10**5))
    monkeypatch.setattr(parameters, "LARGEST_BYTES", 10**5)
    code, output = command('parameters = "p.npz"')
    assert code == 2 and "the limit is" in output


@pytest.mark.parametrize(("tasks", "visible"), [("4", "all"), ("16", "0")])
def test_a_process_that_is_alone_on_its_node_keeps_every_gpu(monkeypatch, tasks, visible):
    monkeypatch.setenv("SLURM_STEP_NUM_NODES", "4")
    monkeypatch.setenv("SLURM_NTASKS", tasks)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: jax.config.update("jax_cuda_visible_devices", "0"))
    try:
        cluster.join()
        assert jax.config.values["jax_cuda_visible_devices"] == visible
    finally:
        jax.config.update("jax_cuda_visible_devices", "all")
