import pytest

from jaxopt_global.cli.errors import InputError
from jaxopt_global.cli.results import inert
from jaxopt_global.cli.table import read_table

CLEAN = "name,a,b\nété,1.5,-2\nx,1250.25,3e-2\n"


def read(tmp_path, content, **options):
    (path := tmp_path / "p.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return {name: column.tolist() for name, column in read_table(path, ["a", "b"], **options).items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\nname;a;b\nété;1,5;-2\nx;1.250,25;3E-02\n",
        'My runs, 2026,\n,,\nname, A , B,\n\nété,"1.5",−2,\n,,\nx,"1,250.25",0.03,\n',
    ],
)
def test_saved_forms_read_alike(tmp_path, content):
    assert read(tmp_path, content) == {"name": ["été", "x"], "a": [1.5, 1250.25], "b": [-2, 0.03]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1;2\n1,234;5\n", "row 3, column 'a'.*ambiguous"),
        ("a,b\n1,two\n", "row 2, column 'b'.*not a number"),
        ("a,b\n\n1,\n", "row 3, column 'b'.*empty"),
        ("a,b\n1,5,2\n", "row 2, column 3"),
        ("a;b\n1,5;2,5\n1.5;2\n", "row 3, column 'a'"),
        ("a,bb\n1,2\n", "did you mean 'bb'"),
        ("a,b,A\n1,2,3\n", "twice"),
        ("a,b\n", "no rows"),
        ("a,b\n1,10⁴\n", "row 2, column 'b'.*not a number"),
        ("a,b\n0,inf\n1e-999,1\n", "row 3, column 'a'.*range"),
        ("a,b\n0,1e999\n", "row 2, column 'b'.*range"),
        ("-2,1\na,b\n1,2\n", "row 1: this looks like data"),
        ("a,b\n1,2\na;b;c\n5;6;7\n", "row 3"),
        (CLEAN.encode("cp1252"), "row 2.*encoding"),
    ],
)
def test_bad_cells_are_located(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


def test_a_stray_nul_is_not_taken_for_utf_16(tmp_path):
    assert read(tmp_path, CLEAN.replace("x,", "x\0y,"))["a"] == [1.5, 1250.25]


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a;b\n1,234;5\n", decimal=",")["a"] == [1.234]
    assert read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252")["name"][0] == "été"


def test_text_never_becomes_a_formula():
    assert list(map(inert, ["=1+1", " @x", "-a", "+x", "\tb", "-1.5", "ok", ""])) == [
        "'=1+1",
        "' @x",
        "'-a",
        "'+x",
        "'\tb",
        "-1.5",
        "ok",
        "",
    ]


@pytest.mark.parametrize("rest", ["3,4,y\n5,6,z\n", '3,4,y\n5,6,"z\n', "3,4,y\n" * 30_000, ""])
def test_an_open_quote_is_refused(tmp_path, rest):
    with pytest.raises(InputError, match="row 2: a quote"):
        read(tmp_path, 'a,b,note\n1,2,"x\n' + rest)


def test_doubtful_rows_draw_a_warning(tmp_path, capsys):
    assert read(tmp_path, 'a,b,note\n1,2,"two\nlines"\n3,4,"said" so\n')["note"] == ["two\nlines", "said so"]
    assert not capsys.readouterr().err
    assert read(tmp_path, 'note,a,b\n"x,1,2\ny,3,4\nz",5,6\n Grand total: ,9,12\n')["a"] == [5, 9]
    warnings = capsys.readouterr().err
    assert "row 2: a quote opens" in warnings and "row 5: 'Grand total:' looks like a summary" in warnings


def test_ditto_marks_draw_a_warning(tmp_path, capsys):
    read(tmp_path, 'a,site,b\n1,X,2\n3,",4\n5,",6\n')
    assert "row 3: a quote opens" in capsys.readouterr().err


def test_names_that_differ_only_in_case(tmp_path):
    assert read(tmp_path, "A,b,k\n1,2,5\n", optional=["k", "K"]) == {"a": [1], "b": [2], "k": [5]}
    assert read(tmp_path, "a,b,B\n1,2,5\n", optional=["B"]) == {"a": [1], "b": [2], "B": [5]}


def test_a_long_file_keeps_its_rows_and_its_decimal_mark(tmp_path):
    text = "a;b\n" + "1.234;2\n" * 20_000 + "\na;b\n0,5;3\n"
    assert read(tmp_path, text) == {"a": [1234] * 20_000 + [0.5], "b": [2] * 20_000 + [3]}
    with pytest.raises(InputError, match="row 20005, column 'b'"):
        read(tmp_path, text + "1;x\n")


def test_a_column_without_a_name_displaces_none(tmp_path):
    assert read(tmp_path, "a,b,,column_3\n1,2,u,v\n") == {"a": [1], "b": [2], "column_3_": ["u"], "column_3": ["v"]}
