"""A molecule's one-body Hamiltonian in Gaussians: with all electrons, or on the project's own potentials.

h = T + sum_atoms [ V_loc(r) + sum_{ij, m} |beta_i Y_lm> D_ij <beta_j Y_lm| ]
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from pyscf import df, gto, scf
from pyscf.dft.LebedevGrid import MakeAngularGrid
from pyscf.symm.sph import real_sph_vec
from pyscf.x2c.sfx2c1e import SpinFreeX2CHelper
from scipy.interpolate import make_interp_spline
from scipy.special import erf

from calibration.bases import Shells
from calibration.grid import Grid
from calibration.molecules import Molecule
from pwafqmc.pseudo.embedded import embedded_potential
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import WITH_A_DEEP_SHELL, accurate_recipe, deep_recipe, soft_recipe
from pwafqmc.support.arrays import Array

_RADIAL_NODES, _ANGULAR_NODES = 48, 434


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    mole: gto.Mole  # with the ions' charges
    one_body: Array
    frozen_of: Mapping[str, int] = field(
        default_factory=dict
    )  # each element's orbitals that are not correlated
    model_core: Array | float = 0.0  # rows n, its gradient and tau, on the grid

    @property
    def frozen(self) -> int:
        return sum(self.frozen_of.values())

    def starting_density(self) -> Array:
        return scf.hf.init_guess_by_minao(self.mole)


def build_mole(molecule: Molecule, scale: float, basis: Mapping[str, Shells]) -> gto.Mole:
    atoms = list(zip(molecule.symbols, molecule.positions(scale), strict=True))
    return gto.M(atom=atoms, basis=dict(basis), unit="bohr", spin=molecule.unpaired, verbose=0)


def potential(symbol: str, kind: str) -> Pseudopotential:
    """`kind` is soft, accurate or deep. The last two are r2SCAN's, without and with `deep_core`."""
    if kind == "soft":
        return embedded_potential(soft_recipe(symbol))
    recipe = deep_recipe if kind == "deep" and symbol in WITH_A_DEEP_SHELL else accurate_recipe
    return embedded_potential(recipe(symbol, "r2scan"))


def hamiltonian_of(mole: gto.Mole, grid: Grid, kind: str) -> Hamiltonian:
    """`kind` is all, for all electrons, or a kind of potential."""
    if kind == "all":
        return all_electron(mole)
    return on_potentials(mole, grid, {symbol: potential(symbol, kind) for symbol in mole.elements})


def all_electron(mole: gto.Mole) -> Hamiltonian:
    """Spin-free X2C. The shells that the core-valence bases have no functions for are left uncorrelated."""
    frozen = dict.fromkeys(mole.elements, 0)
    for symbol, number in zip(mole.elements, mole.atom_charges().tolist(), strict=True):
        frozen[symbol] += (number > 10) + 4 * (number > 18) + 4 * (number > 30)
    return Hamiltonian(mole, SpinFreeX2CHelper(mole).get_hcore(), frozen)


def on_potentials(mole: gto.Mole, grid: Grid, potentials: Mapping[str, Pseudopotential]) -> Hamiltonian:
    pseudos, ions = [potentials[symbol] for symbol in mole.elements], mole.copy()
    charges = np.array([pseudo.valence for pseudo in pseudos])
    ions._atm[:, gto.CHARGE_OF] = charges
    ions.nelectron, ions.enuc = round(charges.sum()), None
    # The long-range part, -Z erf(r)/r, is the potential of a Gaussian charge.
    clouds = gto.fakemol_for_charges(mole.atom_coords(), expnt=1.0)
    one_body = mole.intor("int1e_kin") - df.incore.aux_e2(mole, clouds) @ charges
    local, core = np.zeros(len(grid.weights)), np.zeros((5, len(grid.weights)))
    for atom, pseudo in enumerate(pseudos):
        offsets = grid.points - mole.atom_coord(atom)
        r, radii = np.linalg.norm(offsets, axis=1), pseudo.radii
        local += _interpolated(radii, pseudo.local + pseudo.valence * erf(radii) / radii, r)
        if pseudo.core_density is not None:
            core[0] += _interpolated(radii, pseudo.core_density, r)
            core[1:4] += _interpolated(radii, pseudo.core_density, r, 1) * offsets.T / r
            core[4] += _interpolated(radii, pseudo.core_kinetic_density, r)
        overlaps = projector_overlaps(mole, atom, pseudo)
        for i, j in zip(*np.nonzero(pseudo.couplings), strict=True):
            one_body += pseudo.couplings[i, j] * overlaps[i].T @ overlaps[j]
    return Hamiltonian(ions, grid.symmetrised(one_body) + grid.matrix(local), model_core=core)


def projector_overlaps(mole: gto.Mole, atom: int, pseudo: Pseudopotential) -> list[Array]:
    """<beta_i Y_lm|chi> for each projector, as (2l + 1, functions)."""
    inside = pseudo.projectors.any(axis=0)
    reach = pseudo.radii[inside][-1] + pseudo.weights[0] / 2
    nodes, weights = np.polynomial.legendre.leggauss(_RADIAL_NODES)
    r, sphere = reach * (1 + nodes) / 2, MakeAngularGrid(_ANGULAR_NODES)
    points = mole.atom_coord(atom) + r[:, None, None] * sphere[:, :3]
    values = mole.eval_gto("GTOval_sph", points.reshape(-1, 3)).T.reshape(mole.nao, len(r), -1)
    radial = make_interp_spline(pseudo.radii[inside], pseudo.projectors[:, inside].T, k=5)(r).T
    shells = radial * r * weights * reach / 2 @ values
    harmonics = real_sph_vec(sphere[:, :3], max(pseudo.angular_momenta), reorder_p=True)
    return [
        4 * np.pi * harmonics[ell] * sphere[:, 3] @ shells[:, i].T
        for i, ell in enumerate(pseudo.angular_momenta)
    ]


def _interpolated(radii: Array, table: Array, r: Array, derivative: int = 0) -> Array:
    """A function that is even in r, and zero beyond its table."""
    spline = make_interp_spline(np.append(-radii[::-1], radii), np.append(table[::-1], table), k=5)
    return spline(np.minimum(r, radii[-1]), derivative) * (r < radii[-1])
