"""Files that Pyomo writes are checked against Pyomo's own evaluation, and others against values worked out by hand."""

import gzip
import json
import struct

import jax.numpy as jnp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from experiments import cases
from jaxopt_global.cli.main import main
from jaxopt_global.models import files, formulas
from jaxopt_global.models.errors import ModelError
from jaxopt_global.models.nl.segments import read_nl

FUNCTIONS = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log log10 sqrt floor ceil".split()
HEADER = "3 1 1 0\n 2 0 1 0 0\n 0 1\n 0 0\n 0 2 0\n 0 0 {} 1\n 0 0 0 0 0\n 0 0\n 0 0\n 0 0 0 0 0\n"
ROWS = "b\n0 -5 5\n3\n"


def with_objective(*lines):
    return f"g{HEADER.format(0)}{ROWS}O0 0\n{chr(10).join(lines)}\n".encode()


def rich_model():
    m = pyo.ConcreteModel()
    m.x, m.free = pyo.Var(range(3), bounds=(0.1, 0.9), initialize=0.5), pyo.Var()
    m.in_both, m.in_rows, m.in_cost, m.linear = (pyo.Var(within=pyo.Integers, bounds=(0, 4)) for _ in range(4))
    m.switch = pyo.Var(within=pyo.Binary)
    m.shared = pyo.Expression(expr=m.x[0] * m.x[1] + 2 * m.x[2] + 1)
    m.outer = pyo.Expression(expr=m.shared**2 - m.free)
    m.rows = pyo.ConstraintList()
    for k, name in enumerate(FUNCTIONS):
        m.rows.add(getattr(pyo, name)(m.x[k % 3]) + m.free <= k)
    m.rows.add(pyo.inequality(-1, m.outer / m.x[1] + pyo.acosh(1 + m.x[0]), 7))
    m.rows.add(m.x[0] ** m.x[1] + 2 ** m.x[2] + abs(m.free) ** 1.5 + m.in_both * m.in_rows == 3 + m.switch)
    m.rows.add(pyo.Expr_if(m.x[0] <= m.x[1], m.outer, -m.x[2]) >= m.linear)
    m.cost = pyo.Objective(expr=m.shared * m.in_both - m.in_cost**-2 + 3 * m.free + 5, sense=pyo.maximize)
    m.priority = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.priority[m.x[0]] = 2.5
    return m


def written(model, folder):
    model.write(str(folder / "model.nl"), io_options={"symbolic_solver_labels": True})
    return folder / "model.nl"


@pytest.mark.parametrize("library", [np, jnp])
def test_a_file_from_pyomo_states_the_same_model(library, tmp_path):
    m, rng = rich_model(), np.random.default_rng(0)
    content = written(m, tmp_path).read_bytes()
    names, titles = ((tmp_path / f"model.{suffix}").read_text().split() for suffix in ("col", "row"))
    model, variables, rows = (
        read_nl(content, names, titles),
        *(list(map(m.find_component, n)) for n in (names, titles[:-1])),
    )
    assert model.rows.names == titles[:-1]
    assert b"\nV" in content and model.sign == -1 and model.integrality.tolist() == [v.is_integer() for v in variables]
    assert model.start == {k: 0.5 for k, name in enumerate(names) if name.startswith("x[")}

    def ends(item):
        return -np.inf if item.lb is None else item.lb, np.inf if item.ub is None else item.ub

    assert list(zip(*model.ends(model.bounds))) == list(map(ends, variables))
    for x in rng.uniform(0.1, 0.9, (4, len(names))):
        for variable, value in zip(variables, x):
            variable.set_value(value, skip_validation=True)
        bodies = model.formulas.evaluate(model.bodies, library.asarray(x), library)
        slacks = np.transpose(model.ends(model.sides)) - np.array(bodies)[:, None]
        np.testing.assert_allclose(slacks, [np.subtract(ends(row), pyo.value(row.body)) for row in rows], atol=1e-12)
        assert model.cost(library.asarray(x), library) == pytest.approx(-pyo.value(m.cost))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("o11 3 v0 v1 n-1", -3),
        ("o12 2 v0 s7", 7),
        ("o4 v1 v0", -1),
        ("o6 v0 v1", 5),
        ("o1 v0 l4", -2),
        ("o48 v1 v0", np.arctan2(-3, 2)),
        ("o35 o21 o29 v0 v1 o34 o24 v0 n2 n1 n2", 2),
        ("o35 o71 3 o28 v1 v0 o30 v0 v0 o22 v1 n0 v0 v1", 2),
        ("o0 v0 o3 n1 o5 n2 n2", 2.25),
        ("o64 3 n-1 n-2 n3 n1 n5 v0", 8),
        ("o64 3 n-1 n-2 n3 n1 n5 v1", -5),
        ("o64 2 n-1 n0 n1 v1", 3),
    ],
)
def test_operators_that_pyomo_does_not_write(expression, expected):
    assert read_nl(with_objective(*expression.split())).cost(np.array([2.0, -3]), np) == pytest.approx(expected)


def binary(order):
    body = struct.pack(f"{order}ccddc", b"b", b"0", -5, 5, b"3")
    body += struct.pack(f"{order}ciii4sii", b"S", 0, 1, 4, b"kind", 0, 3)
    body += struct.pack(f"{order}cii cii cd ch ci", b"O", 0, 1, b"o", 54, 3, b"n", 0.5, b"s", 300, b"v", 1)
    return f"b{HEADER.format(1 + (order == '>'))}".encode() + body


@pytest.mark.parametrize("order", "<>")
def test_binary_files_in_either_byte_order(order):
    model = read_nl(binary(order))
    assert model.cost(np.array([2.0, -3]), np) == -297.5 and model.ends(model.bounds)[1].tolist() == [5, np.inf]


def test_depth_needs_no_recursion_and_size_has_a_limit(monkeypatch):
    deep = with_objective(*["o16"] * 20_001, "v0")
    assert read_nl(deep).cost(np.array([2.0, 0]), np) == -2
    monkeypatch.setattr(formulas, "MOST_STEPS", 100)
    with pytest.raises(ModelError, match="too many operations"):
        read_nl(deep)


def test_every_truncation_is_refused_with_its_place(tmp_path):
    for content in (written(rich_model(), tmp_path).read_bytes(), binary("<")):
        for length in [*range(0, len(content), 7), len(content) - 1]:
            with pytest.raises(ModelError) as caught:
                read_nl(content[:length])
            assert caught.value.line or caught.value.byte


def test_damage_gives_a_model_or_a_model_error(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for content in [written(rich_model(), tmp_path).read_bytes(), binary("<")] * 400:
        damaged = bytearray(content)
        for place in rng.integers(len(content), size=2):
            damaged[place : place + rng.integers(3)] = [rng.choice([*b"0123456789 -\nnovVCJ", rng.integers(256)])]
        try:
            model = read_nl(bytes(damaged))
        except ModelError:
            refused += 1
            continue
        with np.errstate(all="ignore"):
            x = np.full(len(model.names), 0.5)
            assert np.array([model.cost(x, np), *model.inequalities(x, np), *model.equalities(x, np)]).dtype == float
    assert 400 < refused < 800


def test_features_are_refused_by_name(tmp_path):
    def small():
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(2), bounds=(0, 1))
        m.cost = pyo.Objective(expr=m.x[0] - m.x[1])
        return m

    ordered, paired = small(), small()
    ordered.set = pyo.SOSConstraint(var=ordered.x, sos=1)
    paired.pair = Complementarity(expr=complements(paired.x[0] >= 0, paired.x[1] >= 0))
    pyo.TransformationFactory("mpec.nl").apply_to(paired)
    for model, words in ((ordered, "special ordered sets"), (paired, "complementarity")):
        with pytest.raises(ModelError, match=words):
            files.read_model(written(model, tmp_path))
    for lines, words in (("f0 1,v0", "external functions"), ("o74,2,v0,v1", "alldiff"), ("o22,v0,v1", "a condition")):
        with pytest.raises(ModelError, match=words):
            read_nl(with_objective(*lines.split(",")))


def test_line_ends_archives_and_names(tmp_path):
    (path := tmp_path / "model.nl.gz").write_bytes(gzip.compress(with_objective("v0").replace(b"\n", b"\r\n")))
    assert files.read_model(path).names == ["x[0]", "x[1]"]
    (tmp_path / "model.col").write_text("flow[a b]\r\nheat\r\n")
    assert files.read_model(path).names == ["flow[a b]", "heat"]
    (tmp_path / "model.col").write_text("flow\n")
    with pytest.raises(ModelError, match="2 different names"):
        files.read_model(path)


@pytest.mark.slow
@pytest.mark.parametrize("is_constrained", [False, True])
def test_the_command_proves_a_maximum(is_constrained, tmp_path, capsys):
    m = pyo.ConcreteModel()
    m.a, m.b = pyo.Var(bounds=(-2, 2), initialize=-1), pyo.Var(bounds=(-2, 2))
    m.gain = pyo.Objective(expr=m.a * m.b + m.a + m.b + 1, sense=pyo.maximize)
    if is_constrained:
        m.ring = pyo.Constraint(expr=pyo.inequality(1, m.a**2 + m.b**2, 2))
    assert main(["solve", str(written(m, tmp_path)), "--json", "--no-cache"]) == 0
    found, side = json.loads(capsys.readouterr().out), 1 if is_constrained else 2
    assert found["x"] == pytest.approx({"a": side, "b": side}) and found["sense"] == "maximize"
    assert (side + 1) ** 2 <= found["bound"] == pytest.approx(found["value"], abs=1e-5)


@pytest.mark.skipif(not cases.FOLDER.exists(), reason="the outside problem sets are absent")
def test_minlplib_in_text_and_in_binary():
    folder = cases.FOLDER / "minlplib"
    for case in json.loads((folder / "index.json").read_text())["instances"]:
        model = read_nl((folder / f"{case['name']}.nl").read_bytes())
        sizes = len(model.names), model.integrality.sum(), len(model.bodies)
        assert sizes == (case["variables"], case["integer_variables"], case["constraints"])
    for path in (folder / "binary").iterdir():
        models = [read_nl(file.read_bytes()) for file in (path, folder / path.name)]
        x = np.random.default_rng(0).uniform(0.1, 0.4, len(models[0].names))
        np.testing.assert_allclose(*([m.cost(x, np), *m.inequalities(x, np), *m.equalities(x, np)] for m in models))
