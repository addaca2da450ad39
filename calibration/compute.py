"""Computes what the molecules still lack: `python -m calibration.compute [NAME ...]`."""

import argparse
from collections.abc import Iterable
from pathlib import Path

from calibration.curves import plan
from calibration.molecules import MOLECULES
from calibration.records import DATA, Records
from pwafqmc.support.errors import ConvergenceError


def compute(names: Iterable[str], records: Records) -> list[str]:
    """Returns the molecules that did not converge, which do not hold up the others."""
    failed = []
    for name in names:
        try:
            rows = [records.compute(MOLECULES[name], *step) for step in plan(MOLECULES[name])]
            print(f"{name}: {sum(row['seconds'] for row in rows):.0f} s", flush=True)
        except ConvergenceError as error:
            print(f"{name}: {error}", flush=True)
            failed.append(name)
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="all of them by default")
    parser.add_argument("--data", type=Path, default=DATA, help="the file to resume from and append to")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(MOLECULES):
        parser.error(f"{', '.join(sorted(unknown))}: not among {', '.join(MOLECULES)}")
    raise SystemExit(bool(compute(arguments.names or MOLECULES, Records(arguments.data))))
