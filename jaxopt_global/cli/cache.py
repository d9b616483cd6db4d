"""Turns JAX's persistent cache on for the command, and keeps it sound."""

import contextlib
import os
import re
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '([\w.-]+)'")


def configure(is_wanted: bool) -> None:
    """A folder that the environment sets is left alone."""
    if not is_wanted:
        jax.config.update("jax_enable_compilation_cache", False)
    elif "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxopt_global")
        with contextlib.suppress(OSError):  # a read-only home only costs the cache
            folder.mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))


@contextlib.contextmanager
def repairing() -> Iterator[None]:
    """JAX warns of a damaged entry and compiles again, but stores the result only if the old file has gone by then."""
    show = warnings.showwarning

    def remove_or_show(message: Any, *details: Any, **more: Any) -> None:
        if not ((named := _UNREADABLE.match(str(message))) and _remove_damaged(named[1])):
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE.pattern)
        warnings.showwarning = remove_or_show
        yield


def _remove_damaged(program: str) -> bool:
    """The warning names only the program. If none of its entries can be told from the others, they all go."""
    try:
        entries = list(Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{program}-*-cache"))
        for entry in [entry for entry in entries if not _is_intact(entry)] or entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)


def _is_intact(entry: Path) -> bool:
    with contextlib.suppress(zlib.error):
        return bool(zlib.decompress(entry.read_bytes()))
    return False
