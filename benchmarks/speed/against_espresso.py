"""Dense-k LDA against Quantum ESPRESSO's pw.x, on the same potential, grid and symmetry."""

import re
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

from ase.io import write

from benchmarks.cases import REPOSITORY, Row, best_seconds, reference_case
from pwafqmc import DFT
from pwafqmc.support.units import HARTREE_IN_EV

_PSEUDO = REPOSITORY.parent / "shared/pseudo/Si.pz-hgh.UPF"


def against_espresso() -> Iterator[Row]:
    measure = "LDA with forces and stress against `pw.x`, `si2` at 30 Ry on 4x4x4"
    if not shutil.which("pw.x") or not _PSEUDO.exists():
        yield Row(measure, f"not measured: needs `pw.x` and `../shared/pseudo/{_PSEUDO.name}`")
        return
    atoms = reference_case().geometries.reference.to_atoms()

    # LDA's bands overlap slightly in this distorted cell. pw.x fills them as an insulator's too.
    warnings.filterwarnings("ignore", "the DFT bands overlap")

    def ours() -> float:
        atoms.calc = DFT(
            ecut_ry=30, pseudos={"Si": _PSEUDO}, kpts={"size": (4, 4, 4), "gamma": True}, threads=1
        )
        return float(atoms.get_potential_energy()) / HARTREE_IN_EV

    with tempfile.TemporaryDirectory() as folder:
        control = {"pseudo_dir": str(_PSEUDO.parent), "tprnfor": True, "tstress": True, "disk_io": "none"}
        options = {**control, "ecutwfc": 30, "conv_thr": 1e-10}
        write(
            Path(folder, "si.pwi"),
            atoms,
            input_data=options,
            pseudopotentials={"Si": _PSEUDO.name},
            kpts=(4, 4, 4),
        )
        outputs = []
        theirs = best_seconds(
            lambda: outputs.append(
                subprocess.check_output(
                    ["pw.x", "-i", "si.pwi"], cwd=folder, text=True, stderr=subprocess.DEVNULL
                )
            )
        )
    energy = float(re.findall(r"!\s+total energy\s+=\s+(\S+)", outputs[0])[0]) / 2
    yield Row(
        measure,
        f"{best_seconds(ours) / theirs:.2f} of its {theirs:.1f} s; "
        f"the energies differ by {abs(ours() - energy):.0e} Ha",
    )
