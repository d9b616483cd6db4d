"""No column of a result file replaces another."""

import csv
from types import SimpleNamespace

import numpy as np
import pytest

from jaxopt_global.cli.results import write_results

ONE, TWO = np.ones(1), np.ones((1, 2))
OWN = {"value": 7, "bound": 8, "gap": 9, "format_version": 1}


def written(path, parameters, x):
    """The first number of each column."""
    solutions = SimpleNamespace(x=x, value=7 * ONE, bound=8 * ONE, gap=9 * ONE, status=np.zeros(1, int))
    write_results(path, parameters, solutions)
    if path.suffix == ".npz":
        with np.load(path) as archive:
            cells = [(name, archive[name].flat[0]) for name in archive.files]
    else:
        cells = list(zip(*csv.reader(path.read_text().splitlines())))
    assert len(dict(cells)) == len(cells)
    return {name: float(cell) for name, cell in cells if name != "status"}


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
@pytest.mark.parametrize(
    ("parameters", "x", "expected"),
    [
        ({"a": 2 * ONE, "file": 3 * ONE, "x": 4 * ONE}, ONE, {"a": 2, "parameter.file": 3, "parameter.x": 4, "x": 1}),
        (
            {"value": 2 * ONE, "parameter.value": 3 * ONE},
            ONE,
            {"parameter.parameter.value": 2, "parameter.value": 3, "x": 1},
        ),
        ({"x.a.b#2": 3 * ONE}, {"a": {"b": ONE}, "a.b": 2 * ONE}, {"x.a.b#2": 3, "x.a.b": 1, "x.a.b#3": 2}),
    ],
)
def test_names(tmp_path, suffix, parameters, x, expected):
    assert written(tmp_path / f"r{suffix}", parameters, x) == expected | OWN


def test_entries_and_quoted_names_in_a_table(tmp_path):
    parameters = {"x[0]": 2 * ONE, "p": 3 * TWO, "p[1]": 4 * ONE, "=a": 5 * ONE, "'=a": 6 * ONE}
    expected = {"parameter.x[0]": 2, "p[0]": 3, "p[1]": 3, "parameter.p[1]": 4, "'=a": 5, "parameter.'=a": 6}
    assert written(tmp_path / "r.csv", parameters, TWO) == expected | {"x[0]": 1, "x[1]": 1} | OWN
    leaves = written(tmp_path / "r.csv", {}, {"a": TWO, "a[0]": 2 * ONE})
    assert leaves == {"x.a[0]": 1, "x.a[1]": 1, "x.a[0]#2": 2} | OWN


def test_members_of_an_archive(tmp_path):
    found = written(tmp_path / "r.npz", {"x[0]": 2 * ONE, "value.npy": 3 * ONE}, TWO)
    assert found == {"x[0]": 2, "parameter.value.npy": 3, "x": 1} | OWN
