"""Opens a model file, which may be gzipped, and hands it to the reader of its format."""

import codecs
import gzip
import os
import warnings
import zlib
from pathlib import Path

from jaxopt_global.models.errors import ModelError
from jaxopt_global.models.lp import read_lp
from jaxopt_global.models.model import Model
from jaxopt_global.models.mps import read_mps
from jaxopt_global.models.nl.segments import read_nl

LARGEST_BYTES = 2**26  # of text; the densest model of the largest size takes less
_READERS = {".mps": read_mps, ".qps": read_mps, ".lp": read_lp}


def read_model(path: str | os.PathLike[str]) -> Model:
    """Reads a model from a file.

    Args:
        path: an `.nl`, `.mps`, `.qps` or `.lp` file, which may be gzipped. One that is damaged, or has a feature that
            cannot be solved, raises a `ValueError` with the place at fault.

    Returns:
        A `Model`.
    """
    model = open_model(Path(path))
    for warning in model.warnings:
        warnings.warn(f"{path}, {warning}", stacklevel=2)
    return model


def open_model(path: Path) -> Model:
    """The caller is to show its warnings."""
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    if (suffix := plain.suffix.lower()) not in (*_READERS, ".nl"):
        raise ModelError(f"{path} must be an .nl, .mps, .qps or .lp file, or one of those with .gz added")
    try:
        if suffix == ".nl":
            return read_nl(_content(path).removeprefix(codecs.BOM_UTF8), _names(plain, ".col"), _names(plain, ".row"))
        return _READERS[suffix](_lines(_content(path)))
    except ModelError as error:
        place = f", line {error.line}" if error.line else f", byte {error.byte}" if error.byte else ""
        raise ModelError(f"{path}{place}: {error}") from None


def _names(model: Path, suffix: str) -> list[str] | None:
    beside = model.with_suffix(suffix)
    return [line.strip() for line in _lines(_content(beside))] if beside.is_file() else None


def _content(path: Path) -> bytes:
    with open(path, "rb") as file:
        try:
            raw = (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file).read(LARGEST_BYTES + 1)
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ModelError(f"the gzip archive is damaged: {error}") from None
    if len(raw) > LARGEST_BYTES:
        raise ModelError(f"the limit is {LARGEST_BYTES >> 20} MiB of text")
    return raw


def _lines(raw: bytes) -> list[str]:
    try:
        text = raw.decode("utf-16" if raw[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = raw.decode("latin-1")  # whatever the code page, this keeps different names apart
    return text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n").rstrip("\n").split("\n")
