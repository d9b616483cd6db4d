"""A sweep's TOML settings, and the function that they name."""

import dataclasses
import importlib
import importlib.util
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxopt_global.cli.errors import InputError, reading, suggestion, users_code

_TYPES: dict[str, tuple[type, str]] = {
    "problem": (str, "text such as 'model.py:solve'"),
    "grid": (dict, "a table"),
    "parameters": (str, "a file's name"),
    "output": (str, "a file's name"),
    "plot": (str, "a file's name"),
    "checkpoint": (str, "a folder's name"),
    "chunk_size": (int, "a whole number"),
    "precision": (str, "'float64' or 'float32'"),
    "encoding": (str, "an encoding's name"),
    "decimal": (str, "'.' or ','"),
}
_CHOICES = {"precision": ("float64", "float32"), "decimal": (".", ",")}


@dataclasses.dataclass(frozen=True)
class Config:
    """Paths in the file are relative to its folder."""

    folder: Path
    problem: str
    grid: dict[str, Any] | None = None
    parameters: Path | None = None
    output: Path | None = None
    plot: Path | None = None
    checkpoint: Path | None = None
    chunk_size: int | None = None
    precision: str = "float64"
    encoding: str | None = None
    decimal: str | None = None


def read_config(path: Path) -> Config:
    with reading(path):
        raw = path.read_bytes()
    try:
        settings = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    for name, value in settings.items():
        if name not in _TYPES:
            raise InputError(f"{path}: unknown key '{name}'; {suggestion(name, _TYPES)}")
        if type(value) is not _TYPES[name][0] or value not in _CHOICES.get(name, [value]):
            raise InputError(f"{path}: {name} must be {_TYPES[name][1]}, got {value!r}")
    if "problem" not in settings:
        raise InputError(f"{path} needs the key 'problem', such as problem = \"model.py:solve\"")
    if ("grid" in settings) == ("parameters" in settings):
        raise InputError(f'{path} needs either a [grid] table or parameters = "FILE", and not both')
    paths = {
        name: path.parent / settings[name] for name in settings.keys() & {"parameters", "output", "plot", "checkpoint"}
    }
    return Config(path.parent, **settings | paths)


def load_problem(config: Config) -> Callable[..., Any]:
    """The function `FILE.py:name` or `module:name`."""
    source, _, name = config.problem.rpartition(":")
    if not source:
        raise InputError(f"problem must be 'FILE.py:function' or 'module:function', got '{config.problem}'")
    path = config.folder / source
    sys.path.insert(0, str((path.parent if source.endswith(".py") else config.folder).resolve()))
    if source.endswith(".py"):
        spec = importlib.util.spec_from_file_location(f"_problem_{path.stem}", path)
        if spec is None or spec.loader is None or not path.is_file():
            raise InputError(f"the problem's file {path} does not exist")
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        with users_code():
            spec.loader.exec_module(module)
    else:
        with users_code():
            module = importlib.import_module(source)
    functions = {key: value for key, value in vars(module).items() if callable(value) and not key.startswith("__")}
    if name not in functions:
        raise InputError(f"{source} has no function '{name}'; {suggestion(name, functions)}")
    return functions[name]
