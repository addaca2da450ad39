"""RPA's correlation energy against ABINIT's, on the same potential, k-points, bands and transfers.

q = 0 is left out: there ABINIT adds a limit that the walk's Hamiltonian does not have.
"""

import resource
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np
from ase.build import bulk

from benchmarks.cases import REPOSITORY, Row
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.kohn_sham import KohnSham
from pwafqmc.dft.scf import ground_state
from pwafqmc.planewave.basis import Basis
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.rpa.correlation import correlation
from pwafqmc.rpa.energy import waves_of
from pwafqmc.rpa.mesh import Mesh, Transfer
from pwafqmc.rpa.spectrum import Spectrum
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.support.arrays import Array
from pwafqmc.support.parallel import thread_pool

_PSEUDO = REPOSITORY.parent / "shared/pseudo/Si_ONCV_LDA_sg15.psp8"
_ECUT_RY, _TRANSFERS_RY, _SIDE, _BANDS = 16.0, 8.0, 3, 100
_SILICON = Crystal.from_atoms(bulk("Si", a=5.43))


def _words(values: Array) -> str:
    return " ".join(map(str, np.ravel(values)))


def _theirs() -> tuple[float, float]:
    """The energy, and the seconds."""
    text = f"""
        ndtset 3  ecut {_ECUT_RY / 2}  ixc 2  istwfk *1  pseudos "{_PSEUDO}"
        acell 3*1  rprim {_words(_SILICON.cell)}
        natom 2  ntypat 1  typat 1 1  znucl 14  xred {_words(_SILICON.fractional)}
        ngkpt 3*{_SIDE}  nshiftk 1  shiftk 0 0 0  nstep 100  tolvrs1 1e-12
        iscf2 -2  getden2 1  tolwfr2 1e-10  nband2 {_BANDS + 10}  nbdbuf2 10
        optdriver3 3  getwfk3 2  nband3 {_BANDS}  ecuteps3 {_TRANSFERS_RY / 2}  ecutwfn3 {_ECUT_RY / 2}
        gwcalctyp3 1  gwrpacorr3 1  nfreqim3 12  inclvkb3 0  fftgw3 31
        nqptdm3 3  qptdm3 1/3 0 0  1/3 1/3 0  -1/3 1/3 0
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "si.abi").write_text(text)
        before = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(["abinit", "si.abi"], cwd=folder, check=True, capture_output=True)
        seconds = resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - before
        return float(next(Path(folder).glob("*_RPA")).read_text().split()[1]), seconds


def _ours() -> tuple[float, float]:
    started, pseudos = time.process_time(), load_pseudos(["Si"], {"Si": str(_PSEUDO)})
    mesh = Mesh(_SIDE * np.eye(3, dtype=int), np.zeros(3), find_space_group(_SILICON))
    waves = waves_of(_SILICON, mesh, _ECUT_RY)
    # ABINIT's sphere is centred on G = 0, not on -q, so it lacks the symmetry of q.
    sphere = Basis.within_cutoff(_SILICON, _TRANSFERS_RY).miller
    points = np.arange(len(mesh))
    mesh.transfers[:] = [Transfer(t.q, t.star, points, points * 0 + 1, []) for t in mesh.transfers[1:]]
    with (
        thread_pool(1) as pool,
        patch("pwafqmc.rpa.correlation._AtTransfer._wave_vectors", lambda at, _: sphere + at.transfer.q),
    ):
        state = ground_state(_SILICON, pseudos, waves)
        spectrum = Spectrum(KohnSham(_SILICON, pseudos, waves, "lda", pool), state, mesh, np.complex64, pool)
        for each in spectrum.states:
            each.levels[_BANDS:] = np.inf
        truncation = Truncation(Edge(_TRANSFERS_RY**0.5), Edge(_ECUT_RY**0.5))
        energy = correlation(spectrum, truncation, _SILICON, pool, slopes=False).energy
    return energy, time.process_time() - started


def against_abinit() -> Iterator[Row]:
    measure = f"RPA's energy against ABINIT, silicon at {_ECUT_RY:g} Ry with {_BANDS} bands on 3x3x3"
    if not shutil.which("abinit") or not _PSEUDO.exists():
        yield Row(measure, f"not measured: needs `abinit` and `../shared/pseudo/{_PSEUDO.name}`")
        return
    (ours, our_seconds), (theirs, seconds) = _ours(), _theirs()
    yield Row(
        measure, f"{our_seconds / seconds:.3f} of its {seconds:.0f} s; {ours:.5f} against {theirs:.5f} Ha"
    )
