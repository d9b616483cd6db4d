"""The folder of compiled stages. JAX finds an entry of its own cache only after tracing, which takes seconds.

An entry is code, so it is read only if this user alone could have written it. A damaged one counts as missing, and a
full or read-only disk only costs the entry.
"""

import contextlib
import contextvars
import hashlib
import os
import re
import stat
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxopt_global.core.files import UNFINISHED, atomically

MOST_BYTES, MOST_ENTRIES = 2**30, 4096

_CHECKSUM = hashlib.sha256().digest_size
_OURS = re.compile(rf"\.?\w+-[0-9a-f]{{64}}(\.[0-9a-f]+{re.escape(UNFINISHED)})?")  # entries, and what a crash left
_USER = os.getuid() if hasattr(os, "getuid") else None  # Windows keeps a user's folders private in other ways
_is_wanted = contextvars.ContextVar("is_wanted", default=True)


@contextlib.contextmanager
def kept(is_wanted: bool) -> Iterator[None]:
    """Turns the cache off in this context, unless it is wanted."""
    token = _is_wanted.set(is_wanted)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def folder() -> Path | None:
    """Returns the folder, which need not exist yet, or `None` if nothing is to be kept."""
    if named := os.environ.get("JAXOPT_GLOBAL_CACHE") if _is_wanted.get() else "0":
        return None if named == "0" else Path(os.path.expanduser(named))
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    parent = str(jax.config.values["jax_compilation_cache_dir"] or "")
    if not parent or "://" in parent:
        parent = os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    path = Path(os.path.expanduser(parent), "jaxopt_global")
    return None if path.parts[0] == "~" else path  # a user without a home


def entry(name: str, key: str | None) -> Path | None:
    """Returns the place of an entry, if it has a key and the cache is on. Users who share a folder share no entry."""
    if key is None or (parent := folder()) is None:
        return None
    return parent / f"{name}-{hashlib.sha256(f'{key} {_USER}'.encode()).hexdigest()}"


def load(path: Path) -> bytes | None:
    """Returns the content of an entry, and marks it as used."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        if not _is_private(os.fstat(file.fileno())):
            return None
        checksum, content = file.read(_CHECKSUM), file.read()
        with contextlib.suppress(OSError):
            os.utime(path)
        return content if checksum == _checksum(path, content) else None
    return None


def save(path: Path, content: bytes) -> None:
    """Writes an entry, and removes those that were used least recently if the folder has outgrown its limits."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with atomically(path, mode=0o600) as file:
            file.write(_checksum(path, content) + content)
        _trim(path.parent)


def _is_private(facts: os.stat_result) -> bool:
    return _USER is None or (facts.st_uid == _USER and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _trim(parent: Path) -> None:
    found = []
    for path in (path for path in parent.iterdir() if _OURS.fullmatch(path.name)):
        with contextlib.suppress(OSError):  # another process may be trimming too
            facts = path.stat()
            found += [(facts.st_mtime, facts.st_size, path)] * (_USER in (None, facts.st_uid))
    total = 0
    for count, (_, size, path) in enumerate(sorted(found, reverse=True)):
        total += size
        if count >= MOST_ENTRIES or total > MOST_BYTES:
            path.unlink(missing_ok=True)
