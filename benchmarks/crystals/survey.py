"""Every structure of a folder through `plan`, and a seeded sample through one whole step.

    python -m benchmarks.crystals.survey FOLDER RECORD.jsonl

Each try is the command that a user would type, in a project of its own and with a time limit. Its outcome
is added to the record at once, and the same command goes on from there.
"""

import argparse
import json
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from pwafqmc.crystal.readers.names import format_of

_COMMAND = [sys.executable, "-m", "pwafqmc"]
# From the input, the step needs no DFT minimum, which would repeat its DFT at many more geometries.
_SHORTEST_WALKS = {"start": "input", "max_steps": 1, "max_seconds": 1, "seed": 1}
_SHORTEST_WALKS |= {"walkers": 8, "backprop_time": 1}
_OF_A_PLAN = "formula", "metal", "magmoms", "core_hours", "core_hours_range", "steps", "warnings"


def run_within(command: list[str], folder: Path, seconds: float) -> tuple[int | None, str, str]:
    """The exit status, or None if the time ran out; and both outputs."""
    with tempfile.TemporaryFile("w+") as printed, tempfile.TemporaryFile("w+") as errors:
        process = psutil.Popen(command, cwd=folder, stdout=printed, stderr=errors)
        try:
            status = int(process.wait(seconds))
        except psutil.TimeoutExpired:
            status = None
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in [process, *process.children(recursive=True)]:
                    with suppress(psutil.NoSuchProcess):
                        each.kill()
                process.wait()
        printed.seek(0)
        errors.seek(0)
        return status, printed.read(), errors.read()


def outcome_of(status: int | None, output: str) -> tuple[str, str]:
    """With the line that tells most. A calculation that fails is no refusal, however clear its message."""
    lines = output.strip().splitlines() or [""]
    if status is None:
        return "hang", lines[-1]
    if "Traceback" in output:
        return "crash", next((line for line in reversed(lines) if "Error: " in line), lines[-1])
    if message := next((line for line in lines if line.startswith("error: ")), ""):
        return "crash" if "converge" in message or "the walk has" in message else "refusal", message
    return ("crash", lines[-1]) if status else ("success", "")


def attempt(path: Path, stage: str, seconds: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder, started = Path(name), time.monotonic()
        for part in ("structures", "config"):
            (folder / part).mkdir()
        shutil.copyfile(path, folder / "structures" / path.name)
        (folder / "config/config.yaml").write_text(json.dumps(_SHORTEST_WALKS if stage == "step" else {}))
        words = ["run"] if stage == "step" else ["plan", f"structures/{path.name}", "--json"]
        status, printed, errors = run_within([*_COMMAND, *words, "--cores", "1"], folder, seconds)
        outcome, message = outcome_of(status, printed + errors)
        if outcome == "success" and stage == "step" and not any(folder.glob("results/*/summary.json")):
            outcome, message = "crash", "it left no summary"
    plan = json.loads(printed) if outcome == "success" and stage == "plan" else {}
    row = {"file": path.name, "stage": stage, "outcome": outcome, "message": message}
    return row | {"seconds": round(time.monotonic() - started, 1)} | {k: plan[k] for k in _OF_A_PLAN if plan}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("record", type=Path, help="a line of JSON for each try; delete one to try it again")
    parser.add_argument("--sample", type=int, default=40, help="how many files take a step")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plan-seconds", type=float, default=300)
    parser.add_argument("--step-seconds", type=float, default=3600)
    given = parser.parse_args()
    files = sorted(path for path in given.folder.glob("*") if path.is_file() and format_of(path))
    if not files:
        parser.error(f"{given.folder}: has no structure files")
    sample = random.Random(given.seed).sample(files, min(given.sample, len(files)))
    rows = list(map(json.loads, given.record.read_text().splitlines())) if given.record.exists() else []
    done = {(row["file"], row["stage"]) for row in rows}
    for stage, paths, seconds in (("plan", files, given.plan_seconds), ("step", sample, given.step_seconds)):
        for path in (path for path in paths if (path.name, stage) not in done):
            rows.append(row := attempt(path, stage, seconds))
            with given.record.open("a") as record:
                record.write(json.dumps(row) + "\n")
            print(
                f"{path.name}, {stage}: {row['outcome']} in {row['seconds']} s {row['message']}", flush=True
            )
        print(f"{stage}:", dict(Counter(row["outcome"] for row in rows if row["stage"] == stage)))


if __name__ == "__main__":
    main()
