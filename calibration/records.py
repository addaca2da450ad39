"""The file of raw results: one line of JSON for each stage at each geometry, appended as it is finished."""

import json
import time
from pathlib import Path
from typing import Any, NamedTuple

from calibration.molecules import Molecule
from calibration.stages import STAGES

DATA = Path(__file__).with_name("energies.jsonl")


class Stage(NamedTuple):
    method: str  # a key of STAGES
    cardinal: int  # of its basis


class Records:
    def __init__(self, path: Path = DATA) -> None:
        self._path = path
        text = path.read_text() if path.exists() else ""
        # A line that an interruption cut short is left out here, and overwritten by the next.
        lines = text.split("\n")[:-1]
        self._rows = {
            (row["molecule"], row["bond"], row["method"], row["cardinal"]): row
            for row in map(json.loads, lines)
        }

    def get(self, molecule: Molecule, scale: float, stage: Stage) -> dict[str, Any] | None:
        return self._rows.get(_key(molecule, scale, stage))

    def compute(self, molecule: Molecule, scale: float, stage: Stage) -> dict[str, Any]:
        """The stored row, or else a new one."""
        key, started = _key(molecule, scale, stage), time.process_time()
        if key not in self._rows:
            row = dict(zip(("molecule", "bond", "method", "cardinal"), key, strict=True))
            row |= STAGES[stage.method](molecule, scale, stage.cardinal)
            row["seconds"] = round(time.process_time() - started, 1)
            self._append(json.dumps(row, separators=(",", ":")) + "\n")
            self._rows[key] = row
        return self._rows[key]

    def _append(self, line: str) -> None:
        with self._path.open("ab") as file:
            file.truncate(self._path.read_bytes().rfind(b"\n") + 1)
            file.write(line.encode())


def _key(molecule: Molecule, scale: float, stage: Stage) -> tuple[str, float, str, int]:
    return molecule.name, round(scale * molecule.length, 6), *stage
