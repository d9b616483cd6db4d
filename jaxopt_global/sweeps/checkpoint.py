"""A folder of finished chunks. Each is a NumPy archive that describes itself; `docs/formats.md` has the format."""

import hashlib
import json
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxopt_global.core.files import atomically, check_writable
from jaxopt_global.sweeps.identity import Identity

FORMAT_VERSION = 2
_DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    TypeError,
    EOFError,
    SyntaxError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
)


class Chunk(NamedTuple):
    rows: np.ndarray
    results: dict[str, np.ndarray]  # by their path in the result's pytree
    identity: Identity


class NewerFormat(Exception):
    pass


class Checkpoint:
    def __init__(self, folder: Path, identity: Identity) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"checkpoint must be a folder, but {folder} is a file")
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.identity = folder, identity
        self._whole: set[Path] = set()
        self._added: list[Path] = []

    def check_writable(self) -> None:
        check_writable(self.folder / "chunk")

    def save(self, rows: np.ndarray, results: dict[str, np.ndarray]) -> None:
        """No two chunks of one identity share a row, so the first one and the identity make the name unique."""
        header = {"format_version": FORMAT_VERSION, "leaves": list(results)} | self.identity._asdict()
        tag = hashlib.sha256("".join(self.identity).encode()).hexdigest()[:12]
        path = self.folder / f"chunk-{rows.min():012d}-{rows.max() + 1:012d}-{tag}.npz"
        if path in self._whole:  # from an earlier sweep of a program that cannot be compared
            return
        self._added.append(path)
        with atomically(path) as file:
            np.savez(file, *results.values(), rows=rows, header=np.array(json.dumps(header)), allow_pickle=False)

    def withdraw(self) -> None:
        """Deletes the chunks that this sweep has added."""
        for path in self._added:
            path.unlink(missing_ok=True)

    def chunks(self) -> Iterator[Chunk]:
        """Those that are whole. A damaged one is passed over, and so gets solved again."""
        for path in sorted(self.folder.glob("chunk-*.npz")):
            try:
                chunk = _read(path)
            except NewerFormat as error:
                raise ValueError(f"{path} has checkpoint format {error}, which needs a newer jaxopt_global") from None
            except _DAMAGE:
                continue
            if chunk.identity.parameters != self.identity.parameters:
                raise self.refusal("other parameters")
            if self.identity.can_compare_programs(chunk.identity) and chunk.identity != self.identity:
                raise self.refusal("another problem")
            self._whole.add(path)
            yield chunk

    def refusal(self, what: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.folder} holds a sweep of {what}; choose another folder, or delete this one"
        )


def _read(path: Path) -> Chunk:
    with zipfile.ZipFile(path) as archive:
        if archive.testzip() is not None:
            raise zipfile.BadZipFile(path)
    with np.load(path, allow_pickle=False) as arrays:
        header = json.loads(str(arrays["header"]))
        if header["format_version"] > FORMAT_VERSION:
            raise NewerFormat(header["format_version"])
        results = {name: arrays[f"arr_{k}"] for k, name in enumerate(header["leaves"])}
        rows = np.arange(header["start"], header["stop"]) if header["format_version"] == 1 else arrays["rows"]
    return Chunk(rows, results, Identity(*(header[key] for key in Identity._fields)))
