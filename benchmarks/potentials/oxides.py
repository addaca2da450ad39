"""The accurate potentials against all-electron PBE.

Run `python -m benchmarks.potentials.oxides FILE [ELEMENT ...]`.

One pressure P at the reference volume gives the miss P / 3B. Results are appended to FILE, and the
elements that it has are skipped.
"""

import json
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from ase.build import bulk
from ase.units import GPa

from benchmarks.cases import REPOSITORY
from pwafqmc import DFT

OXIDES = json.loads((REPOSITORY / "tests/data/oxides.json").read_text())["oxides"]


def miss_percent(element: str, **settings: object) -> float:
    length, modulus = OXIDES[element]
    atoms = bulk(f"{element}O", "rocksalt", a=length)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pressure = -DFT(xc="pbe", threads=1, **settings).get_stress(atoms)[:3].mean() / GPa
    return float(100 * pressure / (3 * modulus))


def main(path: Path, elements: Sequence[str]) -> None:
    def done() -> dict[str, float]:
        return {row.split()[0]: float(row.split()[1]) for row in path.read_text().splitlines()}

    path.touch()
    for element in elements or OXIDES:
        if element not in done():
            started, miss = time.process_time(), miss_percent(element)
            with path.open("a") as file:
                print(f"{element:2} {miss:+.3f} % {time.process_time() - started:4.0f} s", file=file)
    sizes = np.abs(list(done().values()))
    print(f"{len(sizes)} oxides: median miss {np.median(sizes):.3f}%, worst {sizes.max():.3f}%")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
