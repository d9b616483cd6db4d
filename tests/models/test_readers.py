import gzip

import numpy as np
import pytest

from jaxopt_global.models import files
from jaxopt_global.models.builder import ModelError

INF = np.inf
MPS = "NAME t\nROWS\n N obj\n L c1\nCOLUMNS\n x obj -1 c1 1\n y obj -2 c1 1\nRHS\n rhs c1 4\nENDATA\n"
LP = "Minimize\n obj: - x - 2 y\nSubject To\n c1: x + y <= 4\nEnd\n"
FIXED = """NAME          t
ROWS
 N  the cost
 L  row one
COLUMNS
    x         the cost            -1   row one              1
    y         the cost            -2   row one              1
RHS
              row one              4
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def call(content, suffix=None):
        suffix = suffix or (".mps" if "ROWS" in content else ".lp")
        (path := tmp_path / f"model{suffix}").write_bytes(content.encode() if isinstance(content, str) else content)
        return files.open_model(path)

    return call


def as_lists(model):
    return {name: array.tolist() for name, array in model.arguments.items() if array.size}


def ending(*lines):
    return MPS.replace("ENDATA", "\n".join([*lines, "ENDATA"]))


@pytest.mark.parametrize(
    ("content", "suffix"),
    [
        (MPS, ".MPS"),
        (LP, None),
        (FIXED, None),
        (gzip.compress(MPS.encode(), mtime=0), ".mps.gz"),
        (gzip.compress(LP.encode("utf-16"), mtime=0), ".lp.gz"),
        (("* été\n" + MPS).replace("\n", "\r").encode("cp1252"), ".qps"),
        (MPS.replace("\n ", "\n").replace(" ", "\t").replace("rhs", "RHS"), None),
        (MPS.replace(" L c1", " L c1\n N spare").replace("-2 c1 1", "-.2D1 c1 1\n y spare 7 $ note"), None),
        ("\\* a *\\\nmin -x-y-y st x+y+1<=5 end", None),
        ("min\nst: -1 x\n -2\n y\ns.t.\nend: 4 >= x + y\ngeneral\nEND", None),
    ],
)
def test_forms_of_one_model_read_alike(read, content, suffix):
    model = read(content, suffix)
    assert as_lists(model) == {"c": [-1, -2], "G": [[1, 1]], "h": [4], "lb": [0, 0], "ub": [INF, INF]}
    assert (model.names, model.sign, model.constant) == (["x", "y"], 1, 0)


@pytest.mark.parametrize("words", ["OBJSENSE MAXIMIZE", "OBJSENSE\n    MAX", "OBJSENSE\nmaximise", "*SENSE:Maximize"])
def test_every_way_to_maximise(read, words):
    model = read(MPS.replace("NAME t", f"NAME t\n{words}"))
    assert model.sign == -1 and as_lists(model)["c"] == [1, 2]


def test_numbers_of_any_size_are_kept(read):
    assert (
        as_lists(read(MPS.replace("-1 c1 1", "1e22 c1 1e-13"))).items() >= {"G": [[1e-13, 1]], "c": [1e22, -2]}.items()
    )


def test_ranges_constants_and_quadratic_parts(read):
    expected = {"P": [[2, 3], [3, 0]], "q": [-1, -2], "G": [[1, 1], [-1, -1]], "h": [4, -1]}
    expected |= {"lb": [-INF, 0], "ub": [-2, INF]}
    rest = " rhs obj -7", "RANGES", " r c1 -3", "BOUNDS", " MI b x", " UP b x -2", " UP b y 1e30"
    lp = "min\n 3 - x - 2 y - [ -2 x ^ 2 - 6 x * y ] / 2 + 4\nst\n 2 <= x + y + 1 <= 5\nbounds\n -inf <= x <= -2\nend"
    for text in (ending(*rest, "QUADOBJ", " x x 2 y 3"), ending(*rest, "QMATRIX", " x x 2 y 3", " y x 3"), lp):
        assert as_lists(model := read(text)) == expected and model.constant == 7


def test_a_variable_that_only_has_bounds_draws_a_warning(read):
    assert read(LP.replace("End", "Bounds\n yy <= 1\nEnd")).warnings == ["line 6: 'yy' has bounds, but is used nowhere"]


def test_brackets_that_become_part_of_a_name_draw_a_warning(read):
    assert read(LP.replace("x + y", "2(x + y)")).warnings[0] == "line 4: all of '(x' is the name of a variable"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MPS.replace("rhs c1", "rhs cl"), "line 9: 'cl' is not in ROWS"),
        (MPS.replace("-2 c1", "-2 cl"), "line 7: 'cl' is not in ROWS"),
        (MPS.replace(" y obj", " x c1 5\n y obj"), "line 7: the column 'x' has a second entry in the row 'c1'"),
        (MPS.replace(" L c1", " L c1\n G c1"), "line 5.*declared twice"),
        (MPS.replace("c1 4", "c1 4,5"), "line 9.*'4,5'"),
        (MPS.replace("c1 4", "c1 1e-400"), "range of float64"),
        (MPS.replace("-1", "nan"), "line 6.*'nan'"),
        (MPS.replace("ENDATA", ""), "cut short"),
        (MPS + " rhs obj 1", "after ENDATA"),
        (MPS + MPS, "second model"),
        ("*SENSE:Maximize\nOBJSENSE MIN\n" + MPS, "both"),
        (MPS.replace(" y obj", " m 'MARKER' 'SOSORG'\n y obj"), "marker"),
        (ending(" rhs c1 5"), "second entry"),
        (ending(" other obj 5"), "second set"),
        (ending("BOUND", " UP b x 1"), "line 10: 'BOUND' is no section"),
        (ending("BOUNDS", " UP b z 1"), "'z' is not in COLUMNS"),
        (ending("BOUNDS", " UP b x -1"), "'x' has a negative upper bound"),
        (ending("BOUNDS", " UP b x 1", " FX b x 2"), "two upper bounds"),
        (ending("BOUNDS", " SC b x 4"), "semi-continuous"),
        (ending("QUADOBJ", " x y 1", " y x 1"), "second entry"),
        (ending("QMATRIX", " x y 1"), "not symmetric"),
        (ending("QCMATRIX c1", " x x 1"), "QCMATRIX"),
        (ending("SOS", " S1 SOS s 1"), "SOS"),
        (LP.replace("<= 4", "<= 4 - y"), "line 4.*one number on the right"),
        (LP.replace("<= 4", "<= 4 y"), "line 4.*one number on the right"),
        (LP.replace("<= 4", "<= 4,5"), "line 4"),
        (LP.replace("x + y", "x y"), "line 4.*'y'"),
        (LP.replace("x + y", "x−y"), "line 4.*'−'"),
        (LP.replace("x + y", "x * y"), "line 4"),
        (LP.replace("x + y", "[ x * y ]"), "quadratic constraint"),
        (LP.replace("x + y <=", "1 <= x\n - y <="), "one line"),
        (LP.replace("x + y <=", "1 <= x + y >="), "same way"),
        (LP.replace("2 y", "[ y ^ 2 ]"), "/ 2"),
        (LP.replace("Subject To", "Subjekt To"), "line 3.*'Subjekt'"),
        (LP.replace("End", ""), "cut short"),
        (LP.replace("End", "Semis\n x\nEnd"), "semi-continuous"),
        (LP.replace("<= 4", "= 1 -> x <= 1"), "indicator"),
        (LP + "Bounds\n x <= 1", "after End"),
        (LP.replace("c1: x", "st + x"), "line 4.*'st' begins the rows again"),
        (LP.replace("y", "gen").replace("End", "Bounds\n gen free\nEnd"), "line 6.*both a variable and a keyword"),
        (LP.replace("- 2 y", "\\* was *\\ - 2 y"), "line 2.*closed comment"),
        (MPS + "BOUNDS\n LO b x 3\nENDATA", "line 11.*after ENDATA"),
        ("", "Minimize or Maximize"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(read, text, message):
    with pytest.raises(ModelError, match=message):
        read(text)


def test_damaged_and_huge_archives(read, monkeypatch):
    with pytest.raises(ModelError, match="damaged"):
        read(gzip.compress(MPS.encode())[:-12], ".mps.gz")
    monkeypatch.setattr(files, "LARGEST_BYTES", 2**20)
    with pytest.raises(ModelError, match="limit is 1 MiB"):
        read(gzip.compress(b"*" * 2**21), ".mps.gz")


def test_a_damaged_file_is_read_or_refused_and_never_crashes(read):
    rng = np.random.default_rng(0)
    texts = {".mps": ending("RANGES", " r c1 1", "BOUNDS", " FR b x", "QUADOBJ", " x y 1"), ".lp": LP}
    words, refused = [*"\n $*:[]-<", *" ".join(texts.values()).split(), ""], 0
    for suffix in [*texts] * 500:
        parts = texts[suffix].replace("\n", " \n ").split(" ")
        parts[rng.integers(len(parts))] = rng.choice(words)
        try:
            read(" ".join(parts).replace(" \n ", "\n"), suffix)
        except ModelError:
            refused += 1
    assert 500 < refused < 1000


@pytest.mark.parametrize("suffix", [".mps", ".lp"])
def test_what_highs_writes_is_read_back(tmp_path, suffix):
    import highspy

    for seed in range(30):
        rng, highs = np.random.default_rng(seed), highspy.Highs()
        highs.setOptionValue("output_flag", False)
        rows, cost = rng.integers(-9, 10, (4, 5)) / 4 * (rng.random((4, 5)) < 0.7), rng.integers(1, 9, 5) / 2
        lower, upper = rng.choice([-INF, -2, 0, 1], 9), rng.choice([1, 3.5, INF], 9)
        rows[:, 0], upper[5:] = 1, np.where(np.isinf(lower[5:]), 2, upper[5:])
        highs.addVars(5, lower[:5], upper[:5])
        highs.changeColsCost(5, np.arange(5), cost)
        for row, low, high in zip(rows, lower[5:], upper[5:]):
            highs.addRow(low, high, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
        half = np.tril(rng.integers(1, 5, (5, 5))).astype(float)
        columns, entries = np.nonzero(half.T)
        highs.passHessian(5, 15, 1, np.searchsorted(columns, range(5)), entries, half[entries, columns])
        highs.changeObjectiveSense(highspy.ObjSense((-1) ** seed))
        highs.changeObjectiveOffset(1.5)
        highs.writeModel(str(tmp_path / f"m{suffix}"))

        model = files.read_model(tmp_path / f"m{suffix}")
        P, q, G, h, A, b, lb, ub = (model.arguments[name] for name in "P q G h A b lb ub".split())
        assert (model.sign, model.constant, [*lb], [*ub]) == ((-1) ** seed, 1.5, [*lower[:5]], [*upper[:5]])
        assert np.array_equal(model.sign * P, half + np.tril(half, -1).T) and np.array_equal(model.sign * q, cost)
        found = np.c_[np.r_[G, A, -A], np.r_[h, b, -b]]
        stated = np.c_[np.r_[rows, -rows], np.r_[upper[5:], -lower[5:]]]
        assert sorted(found.tolist()) == sorted(stated[stated[:, -1] < INF].tolist())


def test_integers_in_each_way_that_files_mark_them(read, tmp_path):
    def marks(text):
        model = read(text)
        return model.integrality.tolist(), model.arguments["lb"].tolist(), model.arguments["ub"].tolist()

    marked = MPS.replace(" y obj", " m 'MARKER' 'INTORG'\n y obj")
    assert marks(marked.replace("ENDATA", "BOUNDS\n LO b y 2\nENDATA")) == ([False, True], [0, 2], [np.inf, np.inf])
    assert marks(ending("BOUNDS", " BV b x", " LI b y -2", " UI b y 5")) == ([True, True], [0, -2], [1, 5])
    assert marks(LP.replace("End", "Bounds\n x >= 1\nBinaries\n x\nGeneral y\nEnd")) == (
        [True] * 2,
        [1, 0],
        [1, np.inf],
    )
    assert marks(marked) == ([False, True], [0, 0], [np.inf, 1])
    with pytest.warns(UserWarning, match="'y' is an integer without bounds"):
        files.read_model(str(tmp_path / "model.mps"))
