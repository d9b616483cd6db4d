import ast
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxopt_global as jg

PACKAGE = Path(jg.__file__).parent
LAYERS = [
    ["jaxpr"],
    ["backend"],
    ["numerics"],
    ["core"],
    ["enclosure"],
    ["sensitivity"],
    ["qp"],
    ["polytope"],
    ["local"],
    ["convex"],
    ["search"],
    ["solve"],
    ["entry_points"],
    ["points", "verification", "semi_infinite", "fractional", "concave", "reverse_convex", "dc"],
    ["reductions", "sweeps", "models", "plot"],
    ["cli"],
]
RANK = {name: k for k, layer in enumerate(LAYERS) for name in layer}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_to_earlier_layers():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for name in imports(path) if own in RANK else ():
            other = name.split(".")[1] if name.startswith("jaxopt_global.") else own
            assert other == own or RANK[other] < RANK[own], f"{path} imports {name}"


def test_every_folder_has_a_layer_and_only_the_lowest_know_the_device():
    assert {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))} == set(RANK)
    for path in PACKAGE.rglob("*.py"):
        asks = any(word in path.read_text() for word in ("on_cpu", "default_backend", ".platform"))
        assert not asks or path.parent.name in ("backend", "numerics"), path


def test_one_file_names_the_insides_of_jax():
    insides = ("jax.core", "jax.extend", "jax.interpreters", "jax.experimental")
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "jaxpr" / "insides.py"}:
        assert not [name for name in imports(path) if name.startswith(insides)], path
        assert not any(f"{name}." in path.read_text() for name in insides), path


def test_jax_is_capped_at_the_newest_version_that_ci_runs():
    required = tomllib.loads((PACKAGE.parent / "pyproject.toml").read_text())["project"]["dependencies"]
    (minor,) = re.findall(r"^newest_jax=0\.(\d+)$", (PACKAGE.parent / ".ci" / "run").read_text(), re.MULTILINE)
    assert [line.split(",")[-1] for line in required if line.startswith("jax")] == [f"<0.{int(minor) + 1}"] * 2


def test_solvers_use_no_peer_no_callback_and_no_private_jax():
    found, banned = [], ("scipy", "jax._src", "pyscipopt", "cvxpy")
    for path in PACKAGE.rglob("*.py"):
        found += [(path.name, name) for name in imports(path) if name.startswith(banned)]
        assert "_callback" not in path.read_text()
    # The one exception is for `forget_traces`: JAX's public way to empty that cache recompiles the user's functions.
    assert found == [("insides.py", "jax._src.interpreters.partial_eval")]


def test_importing_changes_no_setting_and_starts_no_backend():
    script = (
        "import jax, chex, optax; before = dict(jax.config.values); from jaxopt_global import *;"
        "assert before == dict(jax.config.values);"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count() == 3"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=PACKAGE.parent).returncode == 0


def test_the_reference_names_everything_public():
    text = (PACKAGE.parent / "docs" / "api.md").read_text()
    assert [
        name
        for name in [*jg.__all__, *jg.reductions.__all__, *jg.plot.__all__]
        if f"`{name}" not in text and f".{name}" not in text
    ] == []
