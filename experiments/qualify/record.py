"""Keeps the rows of all the parts in `results.jsonl`, and writes them up as `report.md`."""

import hashlib
import json
from pathlib import Path
from typing import Any

from experiments import harness
from experiments.qualify import plan, throughput
from experiments.qualify.job import Row


def source_digest() -> str:
    """Stands for all the code and settings that a result depends on."""
    patterns = "jaxopt_global/**/*.py", "experiments/**/*.py", "configs/*.*"
    files = sorted(path for pattern in patterns for path in harness.ROOT.glob(pattern))
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()[:12]


class Record:
    """Holds the rows of one `setup`, which names the machine and the source. Those of others only stay in the file."""

    def __init__(self, folder: Path, setup: str, settings: dict[str, Any]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file, self.report = folder / "results.jsonl", folder / "report.md"
        self._setup, self._settings = setup, settings
        self._keys = list(plan.all_jobs(settings))
        self._file.touch()
        entries = map(json.loads, self._file.read_text().splitlines())
        self._rows = {entry["job"]: entry["row"] for entry in entries if entry["setup"] == setup}

    @property
    def rows(self) -> dict[str, Row]:
        """The latest of each job, in the order of the plan."""
        return throughput.beside_baselines({key: self._rows[key] for key in self._keys if key in self._rows})

    def add(self, key: str, row: Row) -> None:
        with self._file.open("a") as file:
            file.write(json.dumps({"setup": self._setup, "job": key, "row": row}) + "\n")
        self._rows[key] = row
        self.write_report()

    def write_report(self) -> None:
        rows = self.rows
        faults = [f"- {key}: {fault}" for key, row in rows.items() for fault in row.get("faults", ())]
        parts = [f"# {self._setup}", f"{len(rows)} of {len(self._keys)} jobs have run, with {len(faults)} faults."]
        parts += ["\n".join(faults), "## targets", harness.table(throughput.targets(rows, self._settings))]
        for section in plan.SECTIONS:
            if own := {key.removeprefix(f"{section}/"): row for key, row in rows.items() if key.startswith(section)}:
                parts += [f"## {section}", harness.table([{"job": key} | shown(row) for key, row in own.items()])]
                parts += [f"### {key}\n\n{row['_details']}" for key, row in own.items() if "_details" in row]
        self.report.write_text("\n\n".join(filter(None, parts)) + "\n")


def shown(row: Row) -> Row:
    """Returns the columns that a reader sees."""
    columns = {name: value for name, value in row.items() if not name.startswith("_")}
    return columns | {"faults": len(row.get("faults", ()))}
