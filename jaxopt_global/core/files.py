"""Writes a file so that a crash or a full disk leaves either all of it or none."""

import contextlib
import errno
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

UNFINISHED = ".unfinished"


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}{UNFINISHED}")


def check_writable(path: Path) -> None:
    """Makes the file's folder and tries a byte there, so that a failure comes before the solving."""
    draft = _draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(b"0")
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        reason = os.strerror(errno.ENOTDIR) if isinstance(error, FileExistsError) else error.strerror
        raise OSError(error.errno, reason, str(path)) from None


@contextlib.contextmanager
def atomically(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    draft = _draft_of(path)
    try:
        with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
