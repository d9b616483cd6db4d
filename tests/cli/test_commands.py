import csv
import json

import numpy as np
import pytest

import jaxopt_global as jg
from experiments import cases
from jaxopt_global.cli.main import main
from jaxopt_global.models.files import read_model
from tests.support import python

PROBLEM = """
import jax.numpy as jnp, jaxopt_global as jg
def nearest(a, b, top=1.0):
    return jg.solve_qp(jnp.eye(2), -jnp.stack([a, b]), lb=0, ub=top, solver=jg.DualActiveSet())
"""
LP = "Maximize\n obj: 3 x + 2 y + 10\nSubject To\n c1: x + y <= 4\n c2: x + 3 y >= {}\nBounds\n x <= 3\n{}End\n"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "")
    (tmp_path / "model.py").write_text(PROBLEM)

    def call(name, text, *flags):
        (tmp_path / name).write_text(text)
        return main(["sweep" if name.endswith("toml") else "solve", name, *flags]), "".join(capsys.readouterr())

    return call


def test_sweeps_from_a_grid_a_csv_and_arrays(command, tmp_path):
    problem = 'problem = "model.py:nearest"\n'
    assert (
        command(
            "c.toml",
            problem + 'output = "r.npz"\nplot = "r.png"\n[grid]\na = {start=-1, stop=2, count=2}\nb = [0.25, 0.5]',
        )[0]
        == 0
    )
    with np.load("r.npz") as results:
        assert results["x"].tolist() == [[0, 0.25], [0, 0.5], [1, 0.25], [1, 0.5]] and results["x"].dtype == np.float64
        assert set(results["status"]) == {"OPTIMAL"} and results["format_version"] == 1
    assert (tmp_path / "r.png").stat().st_size > 5000

    (tmp_path / "p.csv").write_text("B;A;value\n0,25;-1;=cmd()\n1;2;x\n1;inf;x\n1;1;x\n")
    code, output = command("c.toml", problem + 'parameters = "p.csv"', "-o", "r.csv")
    first = next(csv.DictReader((tmp_path / "r.csv").read_text().splitlines()))
    assert code == 1 and "3 OPTIMAL, 1 INVALID" in output
    assert (first["parameter.value"], first["a"], first["x[1]"], first["status"]) == (
        "'=cmd()",
        "-1.0",
        "0.25",
        "OPTIMAL",
    )

    np.save("p.npy", np.full((4, 2), 0.5))
    np.savez("p.npz", A=np.full(4, 0.5), b=np.full(4, 0.5))
    for name in ("p.npy", "p.npz"):
        assert command("c.toml", problem + f'parameters = "{name}"', "-o", "r.csv")[0] == 0
        assert (tmp_path / "r.csv").read_text().splitlines()[1].startswith("0.5,0.5,0.5,0.5,-0.25,")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('problem = "model.py:nearest"\nouput = "r.csv"', "'ouput'; did you mean 'output'"),
        ('problem = "model.py:neerest"\n[grid]\na = 1', "did you mean 'nearest'"),
        ('problem = "model.py:nearest"\n[grid]\na = 1\nb = 1\ntpo = 1', "did you mean 'top'"),
        ('problem = "model.py:nearest"\n[grid]\na = {start=0, stop=1, cuont=2}', "did you mean 'count'"),
        ('problem = "model.py:nearest"\n[grid]\na = 1', "takes 'b'"),
        ('problem = "model.py:nearest"\nparameters = "none.csv"', "none.csv"),
        ('problem = "model.py:nearest"\nchunk_size = "9"', "whole number"),
        ("problem =", "not valid TOML"),
    ],
)
def test_config_mistakes(command, text, message):
    code, output = command("c.toml", text)
    assert code == 2 and message in output


def test_model_files(command):
    code, output = command("m.lp", LP.format(2, ""), "--json")
    answer = json.loads(output)
    assert (code, answer["value"], answer["x"]) == (0, 21, {"x": 3, "y": 1}) and answer["bound"] >= 21
    code, output = command("m.lp", LP.format(99, ""))
    assert code == 1 and "INFEASIBLE" in output
    large = "Minimize\n obj: " + " + ".join(f"x{k}" for k in range(1001)) + "\nEnd\n"
    for text, message in ((LP.format(2, "Semis\n x\n"), "semi-cont"), (large, "limit is 1000"), ("nonsense", "m.lp")):
        code, output = command("m.lp", text)
        assert code == 2 and message in output


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "flags", "best"), [("-", (), (1, 2.5)), ("+", ("--nonconvex",), (3, 16.5))])
def test_integers_in_a_quadratic_file(command, sign, flags, best):
    text = f"Maximize\n x + [ {sign} 1 x^2 ] / 2 + y + 2\nSubject To\n 2 x <= 7\n y <= 0\nGeneral\n x\nEnd"
    code, output = command("m.lp", text.replace("y <= 0", "y <= 0" if sign == "-" else "y <= 7"), "--json", *flags)
    assert code == 0 and (json.loads(output)["x"]["x"], json.loads(output)["value"]) == pytest.approx(best)


@pytest.mark.slow
def test_a_constant_that_cancels_the_value_tightens_the_gap(command):
    text = "Maximize\n 2000000 x + [ -2 x^2 ] / 2 - 1000000000000\nSubject To\n x <= 999999\nEnd"
    answer = json.loads(command("m.lp", text, "--json")[1])
    assert answer["value"] == -1 <= answer["bound"] and (answer["status"] == "PRECISION" or answer["gap"] <= 1e-9)


@pytest.mark.skipif(not cases.FOLDER.exists(), reason="the outside problem sets are absent")
@pytest.mark.slow
def test_the_qps_files():
    from experiments.benchmarks.quadratic import padded

    for name, facts in json.loads((cases.FOLDER / "qps" / "optima.json").read_text()).items():
        model = read_model(cases.FOLDER / "qps" / name)
        assert (len(model.names), model.constant) == (facts["variables"], facts["objective_constant"])
        if facts["variables"] <= 15:
            assert jg.solve_qp(**padded(model.arguments, 15, 30, 3)).value + model.constant == pytest.approx(
                facts["optimum"]
            )


def test_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert jg.__version__ in capsys.readouterr().out


@pytest.mark.slow
def test_the_command_keeps_its_stages_unless_told_not_to(tmp_path):
    (tmp_path / "m.lp").write_text(LP.format(1, ""))
    code = "from jaxopt_global.cli.main import main; sys.exit(main(['solve', *sys.argv[1:]]))"

    def entries(*flags):
        process = python(code, tmp_path / "m.lp", *flags, JAXOPT_GLOBAL_CACHE=str(tmp_path / "cache"))
        assert "value   21" in process.communicate()[0] and process.returncode == 0
        return list(tmp_path.glob("cache/*"))

    assert not entries("--no-cache") and entries()
