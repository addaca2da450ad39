"""Run the benchmarks on one core of an idle machine, and write their table into docs/performance.md."""

import argparse
import os
import re

for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"):
    os.environ[variable] = "1"

from benchmarks.cases import REPOSITORY  # noqa: E402 - BLAS reads those on import
from benchmarks.speed import (  # noqa: E402
    against_abinit,
    against_espresso,
    against_ipie,
    arithmetic,
    kernels,
    overhead,
    walks,
)

BENCHMARKS = {
    "force": walks.cost_of_a_force,
    "twin": kernels.against_the_twin,
    "ipie": against_ipie.against_ipie,
    "transforms": kernels.per_transform,
    "sample": kernels.parts_of_a_sample,
    "parallel": walks.in_parallel,
    "arithmetic": arithmetic.of_dft_and_rpa,
    "espresso": against_espresso.against_espresso,
    "abinit": against_abinit.against_abinit,
    "overhead": overhead.per_step,
    "size": walks.with_size,
}
ON_REQUEST = {"loop": overhead.long_loop}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument(
    "--only", nargs="+", choices=[*BENCHMARKS, *ON_REQUEST], help="print these, and write nothing"
)
only, lines = parser.parse_args().only, ["| Measure | Result |", "|---|---|"]
for name in only or BENCHMARKS:
    for row in (BENCHMARKS | ON_REQUEST)[name]():
        lines.append(f"| {row.measure} | {row.result} |")
        print(lines[-1], flush=True)
if not only:
    page = REPOSITORY / "docs/performance.md"
    page.write_text(
        re.sub(
            r"(?m)^\| Measure \| Result \|\n(\|.*\n)*", lambda _: "\n".join(lines) + "\n", page.read_text()
        )
    )
