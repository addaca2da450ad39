"""The thermal term's convergence, and its zero-point shifts of PBE's lattice constants beside published ones.

    python -m benchmarks.crystals.zero_point convergence|sampling|published FOLDER [SOLID ...]

The phonons are those of a default relaxation, and are kept in FOLDER.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from scipy.optimize import brentq

from pwafqmc import DFT
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.potentials import cutoff_ry
from pwafqmc.method.quasiharmonic import Phonons, steps_of
from pwafqmc.method.terms import Thermal
from pwafqmc.optimize.smooth import TYPICAL_STIFFNESS, minimise
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.material import Material
from pwafqmc.runs.records import Setup
from pwafqmc.runs.reference import ReferenceSurface
from pwafqmc.runs.relaxation import set_up
from pwafqmc.runs.thermal import stored_phonons
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.units import BOHR_IN_ANGSTROM, HARTREE_IN_EV, STRESS_IN_EV_PER_ANGSTROM3, STRESS_IN_GPA

# The structure, a lattice constant to start from, and the published shift in PBE, in Angstrom.
SOLIDS = {
    "C": ("diamond", 3.54, 0.014),
    "Si": ("diamond", 5.40, 0.009),
    "BN": ("zincblende", 3.59, 0.014),
    "MgO": ("rocksalt", 4.16, 0.018),
    "NaCl": ("rocksalt", 5.47, 0.023),
    "Al": ("fcc", 3.98, 0.013),
}
METALS = {"Ca": ("fcc", 5.5), "Nb": ("bcc", 3.28)}


def static_minimum(name: str, folder: Path) -> tuple[Setup, Crystal]:
    """The reference DFT's."""
    folder.mkdir(parents=True, exist_ok=True)
    structure, a, *_ = (SOLIDS | METALS)[name]
    ase.io.write(path := folder / f"{name}.vasp", bulk(name, structure, a=a))
    setup = set_up(Material(name, path, RelaxSettings.checked({"temperature_k": 0})))
    if not (kept := folder / f"{name}.npy").exists():
        found = minimise(ReferenceSurface(setup, 1), np.zeros(1), TYPICAL_STIFFNESS * np.eye(1), 2e-3)
        np.save(kept, found.position)
    return setup, setup.coordinates.crystal(np.load(kept))


def phonons_of(setup: Setup, crystal: Crystal, term: Thermal, folder: Path) -> Phonons:
    supercell = term.supercell(crystal)
    return stored_phonons(setup, supercell, steps_of(supercell.crystal), folder, 1)


def unsplit(term: Thermal) -> Thermal:
    """With the accurate potentials on all of a metal's k-points."""
    width = (term.dft.sampler or term.dft).kpoint_width
    return replace(term, dft=replace(term.dft, kpoint_width=width, sampler=None))


def samplings(setup: Setup) -> Iterator[tuple[str, Thermal]]:
    standard = Thermal.of(setup.scheme)
    yield "standard", standard
    yield "few k-points", replace(standard, dft=replace(standard.dft, sampler=None))
    yield "unsplit", unsplit(standard)


def variations(setup: Setup) -> Iterator[tuple[str, Thermal]]:
    """The later ones each change one thing from the third, which has a lower cutoff than the standard."""
    standard = unsplit(Thermal.of(setup.scheme))

    def on(name: str, tolerance: float = 1e-3, **changes: str | float) -> Thermal:
        pseudos = dict(load_pseudos(standard.dft.pseudos, {}, f"embedded:{name}"))
        dft = replace(standard.dft, pseudos=pseudos, ecut_ry=cutoff_ry(pseudos, tolerance), **changes)
        return replace(standard, dft=dft, fewest_atoms=16)

    yield "standard", standard
    yield "cutoff 3e-4", on("lda", 3e-4)
    yield "cutoff 1e-3", on("lda")
    yield "cutoff 3e-3", on("lda", 3e-3)
    yield "8 atoms", replace(on("lda"), fewest_atoms=8)
    yield "k-points", on("lda", kpoint_width=1.5 * standard.dft.kpoint_width)
    yield "PBE", on("pbe", functional="pbe")
    yield "soft", on("soft")
    # Soft potentials tell the effect of the cell at a fraction of the cost. A metal's k-points undo that.
    if not setup.scheme.decided("metal"):
        yield "soft, 48 atoms", replace(on("soft"), fewest_atoms=48)


def compare(terms: Callable[[Setup], Iterator[tuple[str, Thermal]]], name: str, folder: Path) -> None:
    setup, crystal = static_minimum(name, folder)
    for label, term in terms(setup):
        started = time.process_time()
        phonons = phonons_of(setup, crystal, term, folder)
        cold, warm = (phonons.free_energy(kelvin) for kelvin in (0, 300))
        pressures = [Derivatives(model.vector).pressure * STRESS_IN_GPA for model in (cold, warm)]
        print(
            f"{name:5}{label:15}{len(phonons.constants[0]):3} atoms {term.dft.ecut_ry:3g} Ry: "
            f"{pressures[0]:.3f} and {pressures[1]:.3f} GPa at 0 and 300 K; at 300 K, uncancelled "
            f"{-Derivatives(warm.spreads[0]).pressure * STRESS_IN_GPA:.2f} GPa, "
            f"K {warm.curvature / crystal.volume * STRESS_IN_GPA:.2f} GPa, "
            f"F {1000 * warm.vector[0] * HARTREE_IN_EV / len(crystal):.1f} meV/atom, "
            f"amplitude {warm.amplitude:.3f}; {time.process_time() - started:.0f} s, "
            f"planned {term.cost(crystal).core_seconds:.0f}",
            flush=True,
        )


def published(name: str, folder: Path) -> None:
    setup, crystal = static_minimum(name, folder)
    started = time.process_time()
    phonons = phonons_of(setup, crystal, Thermal.of(setup.scheme), folder)
    seconds = time.process_time() - started
    edge = 2**0.5 * np.linalg.norm(crystal.cell[0]) * BOHR_IN_ANGSTROM
    grid = {"size": [16 if setup.scheme.decided("metal") else 8] * 3, "gamma": True}
    calculator, scales = DFT(xc="pbe", kpts=grid, threads=1), np.linspace(1, 1.048, 4)

    def scaled(scale: float) -> Crystal:
        return replace(crystal, cell=scale * crystal.cell)

    stresses = [calculator.get_stress(scaled(scale).to_atoms())[0] for scale in scales]
    stress = np.polynomial.Polynomial.fit(scales, np.array(stresses) / STRESS_IN_EV_PER_ANGSTROM3, 3)

    def lattice_constant(kelvin: float) -> float:
        model = phonons.free_energy(kelvin)
        return edge * brentq(lambda scale: stress(scale) - model.at(scaled(scale)).pressure, 0.99, 1.07)

    warm = phonons.free_energy(300)
    static, zero, wanted = edge * brentq(stress, 0.99, 1.07), lattice_constant(0), SOLIDS[name][2]
    print(
        f"{name:5}phonons at {edge:.3f}, PBE {static:.4f}, shift {zero - static:.4f}, published {wanted} "
        f"({(zero - static) / wanted - 1:+.0%}); {lattice_constant(300) - zero:.4f} more at 300 K, with "
        f"amplitude {warm.amplitude:.3f}; the phonons took {seconds:.0f} s",
        flush=True,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        "convergence": (partial(compare, variations), ["Si", "Al", "MgO"]),
        "sampling": (partial(compare, samplings), list(METALS)),
        "published": (published, list(SOLIDS)),
    }
    parser.add_argument("what", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("solids", nargs="*")
    arguments = parser.parse_args()
    measure, usual = parts[arguments.what]
    for solid in arguments.solids or usual:
        measure(solid, arguments.folder)
