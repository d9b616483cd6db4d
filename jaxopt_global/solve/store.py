"""Executables in the folder of JAX's persistent cache. JAX finds its own only after tracing, which takes seconds."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib

from jaxopt_global.core.files import atomically
from jaxopt_global.jaxpr.insides import deserialize_and_load, serialize

_CHECKSUM = hashlib.sha256().digest_size


class Executable(NamedTuple):
    compiled: Any  # from leaves to leaves
    results: Any  # their tree


def load(name: str, key: str) -> Executable | None:
    """A damaged entry counts as missing, and so is written again."""
    if path := _path(name, key):
        with contextlib.suppress(Exception):
            content = path.read_bytes()
            if content[:_CHECKSUM] == _checksum(path, content[_CHECKSUM:]):
                (code, given, found), results = pickle.loads(content[_CHECKSUM:])
                loaded = deserialize_and_load(code, given, found, execution_devices=jax.local_devices()[:1])
                return Executable(loaded, results)
    return None


def save(name: str, key: str, executable: Executable) -> None:
    """A full or read-only disk only costs the entry."""
    if path := _path(name, key):
        content = pickle.dumps((serialize(executable.compiled), executable.results))
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomically(path) as file:
                file.write(_checksum(path, content) + content)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _path(name: str, key: str) -> Path | None:
    settings = jax.config.values
    folder = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    if not folder or "://" in str(folder):
        return None
    compiler = jaxlib.__version__, os.environ.get("XLA_FLAGS"), platform.python_version(), _processor()
    return Path(
        folder, "jaxopt_global", f"{name}-{hashlib.sha256(repr((key, compiler, own_code())).encode()).hexdigest()}"
    )


@functools.cache
def own_code() -> str:
    """A digest of this package's source."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


@functools.cache
def _processor() -> Any:
    """Machines that share a folder may not share their instructions."""
    with contextlib.suppress(OSError):
        return re.findall(r"^(?:model name|flags|Features)\s*:.*", Path("/proc/cpuinfo").read_text(), re.MULTILINE)[:2]
    return platform.machine(), platform.processor(), platform.node()
