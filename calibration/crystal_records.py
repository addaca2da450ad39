"""Computes the crystals that `crystals.jsonl` lacks: `python -m calibration.crystal_records [NAME ...]`."""

import argparse
import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from calibration.crystal_rpa import in_rpa, target
from calibration.crystals import SOLIDS
from calibration.regression import Sample
from pwafqmc.support.errors import ConvergenceError

DATA = Path(__file__).with_name("crystals.jsonl")


def stored_crystals() -> dict[str, dict[str, Any]]:
    rows = map(json.loads, DATA.read_text().splitlines() if DATA.exists() else [])
    return {row["crystal"]: row for row in rows}


def sample_of(name: str, elements: Sequence[str]) -> Sample:
    """A stress counts by the per cent that it lengthens the crystal."""
    row = stored_crystals()[name]
    percent, is_its = -100 / (3 * row["bulk_modulus"]), np.array(elements) == SOLIDS[name].metal
    return Sample(percent * np.outer(is_its, row["features"])[None], np.array([percent * target(row)]))


def _compute(name: str) -> bool:
    started = time.process_time()
    try:
        row = {"crystal": name, **in_rpa(SOLIDS[name]), "seconds": round(time.process_time() - started)}
    except ConvergenceError as error:
        print(f"{name}: {error}", flush=True)
        return False
    with DATA.open("a") as file:
        file.write(json.dumps(row) + "\n")
    print(f"{name}: {row['seconds']} s", flush=True)
    return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="such as 'ZnO rocksalt'; all by default")
    names = parser.parse_args().names or list(SOLIDS)
    if unknown := set(names) - set(SOLIDS):
        parser.error(f"{', '.join(sorted(unknown))}: not among {', '.join(SOLIDS)}")
    finished = [_compute(name) for name in names if name not in stored_crystals()]
    raise SystemExit(not all(finished))
