"""A molecular quadrature, reduced by those of a cube's 48 symmetries that the molecule has."""

from itertools import permutations, product

import numpy as np
from pyscf import dft, gto
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from pwafqmc.support.arrays import Array

_CUBE = [
    np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
]
_GENERAL_DIRECTION = np.array([0.31415, 0.57721, 1.0])


class Grid:
    """It integrates only what has the molecule's symmetry, and makes matrices of such operators."""

    def __init__(self, mole: gto.Mole, radial: int, angular: int) -> None:
        whole = dft.Grids(mole)
        whole.atom_grid = {s: (radial // 2 if s == "H" else radial, angular) for s in mole.elements}
        whole.alignment = 0
        whole.build(sort_grids=False)
        operations = [operation for operation in _CUBE if _images(mole, operation) is not None]
        # Of each set of equivalent points, the one that lies furthest along a general direction is kept.
        heights = whole.coords @ (_GENERAL_DIRECTION @ np.array(operations)).T
        own = whole.coords @ _GENERAL_DIRECTION
        kept = (own > heights.max(axis=1) - 1e-11) & (np.abs(whole.weights) > 1e-16)
        copies = len(operations) / (np.abs(heights - own[:, None]) < 1e-11).sum(axis=1)
        self.points, self.weights = whole.coords[kept], (copies * whole.weights)[kept]
        # The basis and its gradient: (4, functions, points).
        self.functions = mole.eval_gto("GTOval_sph_deriv1", self.points).transpose(0, 2, 1)
        self._representation = [_representation(mole, operation) for operation in operations]

    def densities(self, orbitals: Array) -> Array:
        """Rows n, its gradient and tau, with one electron in each column of `orbitals`."""
        values = orbitals.T @ self.functions
        rows = np.einsum("ip,xip->xp", values[0], values) * np.array([1, 2, 2, 2])[:, None]
        return np.vstack([rows, np.einsum("xip,xip->p", values[1:], values[1:]) / 2])

    def matrix(self, potentials: Array) -> Array:
        """From an energy density's derivative by n alone, or by all five rows of `densities`."""
        weighted = np.atleast_2d(potentials) * self.weights
        weighted[0] /= 2
        rows = min(len(weighted), 4)
        half = self.functions[0] @ np.einsum("xp,xip->ip", weighted[:rows], self.functions[:rows]).T
        if len(weighted) == 5:
            half += sum((slopes * (weighted[4] / 4)) @ slopes.T for slopes in self.functions[1:])
        return self.symmetrised(half + half.T)

    def symmetrised(self, matrix: Array) -> Array:
        return sum(each @ (each @ matrix).T for each in self._representation) / len(self._representation)


def _images(mole: gto.Mole, operation: Array) -> Array | None:
    """The atom that each atom is taken to, if the operation is a symmetry."""
    places, symbols = mole.atom_coords(), np.array(mole.elements)
    distances = np.linalg.norm((places @ operation.T)[:, None] - places, axis=2)
    matches = (distances < 1e-9) & (symbols[:, None] == symbols)
    return matches.argmax(axis=1) if matches.any(axis=1).all() else None


def _representation(mole: gto.Mole, operation: Array) -> csr_array:
    """D, with chi(operation r) = D chi(r)."""
    momenta = range(max(map(mole.bas_angular, range(mole.nbas))) + 1)
    probe = gto.M(atom="He", basis=[[ell, [1.0, 1.0]] for ell in momenta], verbose=0)
    points = np.random.default_rng(0).normal(size=(100, 3)) / 2
    before, after = (probe.eval_gto("GTOval_sph", each) for each in (points, points @ operation.T))
    spans = [slice(ell**2, (ell + 1) ** 2) for ell in momenta]
    turns = [np.linalg.lstsq(before[:, span], after[:, span])[0].T for span in spans]
    matrix, slices = np.zeros((mole.nao, mole.nao)), mole.aoslice_by_atom()
    for (first, last, start, stop), image in zip(slices, _images(mole, operation), strict=True):
        blocks = [turns[mole.bas_angular(s)] for s in range(first, last) for _ in range(mole.bas_nctr(s))]
        matrix[slice(*slices[image, 2:]), start:stop] = block_diag(*blocks)
    return csr_array(matrix * (np.abs(matrix) > 1e-10))
