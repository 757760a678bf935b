"""One small JSON file per method, design and data set."""

import json
import os
from dataclasses import dataclass
from pathlib import Path

from .designs import Design
from .methods import Method, Record

OK, NOT_APPLICABLE, FAILED = "ok", "not applicable", "failed"


@dataclass(frozen=True)
class Store:
    """The results under `folder`, for the data sets that were asked for."""

    folder: Path
    first_seed: int = 1
    n_datasets: int | None = None

    def seeds(self, design: Design) -> range:
        return range(self.first_seed, self.first_seed + (self.n_datasets or design.n_datasets))

    def path(self, design: Design, method: Method, seed: int) -> Path:
        return self.folder / "results" / method.name / design.name / f"{seed}.json"

    def write(self, design: Design, method: Method, seed: int, record: Record) -> None:
        path = self.path(design, method, seed)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.partial")
        partial.write_text(json.dumps(record | {"settings": method.settings}))
        partial.replace(path)

    def read(self, design: Design, method: Method, seed: int) -> Record | None:
        """None unless a whole result with the method's present settings is there."""
        try:
            record = json.loads(self.path(design, method, seed).read_text())
        except (FileNotFoundError, json.JSONDecodeError):
            return None
        return record if record["settings"] == json.loads(json.dumps(method.settings)) else None

    def records(self, design: Design, method: Method, status: str = OK) -> dict[int, Record]:
        """The results with this status, by seed."""
        found = {seed: self.read(design, method, seed) for seed in self.seeds(design)}
        return {seed: r for seed, r in found.items() if r is not None and r["status"] == status}
