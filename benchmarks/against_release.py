"""This tree against an earlier commit, side by side: `python -m benchmarks.against_release [PART ...]`.

Both run `benchmarks/probe.py` in a process of their own, on the same GTH potentials and cutoff.
"""

import argparse
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from io import BytesIO
from pathlib import Path

REPOSITORY = Path(__file__).parents[1]
PARTS = {
    "steps": [("step", "2"), ("step", "8"), ("step", "16"), ("step", "32")],
    "pressure": [("pressure", "8")],
    "forces": [("forces", "8")],
    "small": [("forces", "2"), ("pressure", "2")],
    "example": [("example", "2")],
}


def example_seconds(environment: dict[str, str]) -> float:
    """By the clock on two cores, after a first run has compiled the kernels."""
    program = [sys.executable, "-P", "-m", "pwafqmc"]
    with tempfile.TemporaryDirectory() as folder:
        for flags in (
            ["init", "."],
            ["run", "--cores", "2", "--config", "raw=true", "max_steps=1"],
            ["run", "--cores", "2"],
        ):
            started = time.monotonic()
            subprocess.run([*program, *flags], cwd=folder, env=environment, check=True, capture_output=True)
        return time.monotonic() - started


def probe(tree: Path, *arguments: str) -> float:
    environment = {**os.environ, "PYTHONPATH": str(tree), "OPENBLAS_NUM_THREADS": "1"}
    if arguments[0] == "example":
        return example_seconds(environment)
    command = [sys.executable, "-P", str(REPOSITORY / "benchmarks/probe.py"), *arguments]
    return float(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--commit", default="b6f311e")
    parser.add_argument("--seconds", default="200", help="of each walk")
    options = parser.parse_args()
    archive = subprocess.run(
        ["git", "archive", options.commit], cwd=REPOSITORY, check=True, capture_output=True
    )
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        for measure, atoms in (case for part in options.parts or PARTS for case in PARTS[part]):
            old, new = (probe(tree, measure, atoms, options.seconds) for tree in (Path(folder), REPOSITORY))
            print(
                f"{measure}, {atoms} atoms: {old:.3g} then, {new:.3g} now: {old / new:.2f} times less",
                flush=True,
            )
