"""A sweep's TOML settings."""

import dataclasses
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxopt_global.cli.errors import InputError, reading, suggestion

_TYPES: dict[str, tuple[type, str]] = {
    "problem": (str, "text such as 'model.py:solve'"),
    "grid": (dict, "a table"),
    "parameters": (str, "a file's name"),
    "carry": (list, "a list of columns' names"),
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
    carry: Sequence[str] = ()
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
        has_odd_item = isinstance(value, list) and not all(isinstance(item, str) for item in value)
        if type(value) is not _TYPES[name][0] or has_odd_item or value not in _CHOICES.get(name, [value]):
            raise InputError(f"{path}: {name} must be {_TYPES[name][1]}, got {value!r}")
    if "problem" not in settings:
        raise InputError(f"{path} needs the key 'problem', such as problem = \"model.py:solve\"")
    if ("grid" in settings) == ("parameters" in settings):
        raise InputError(f'{path} needs either a [grid] table or parameters = "FILE", and not both')
    paths = {
        name: path.parent / settings[name] for name in settings.keys() & {"parameters", "output", "plot", "checkpoint"}
    }
    return Config(path.parent, **settings | paths)
