"""How far the relaxed structure may be off for reasons other than noise. `docs/accuracy.md` has the evidence.

Each part is an uncertainty of the forces and stress, carried to the optimiser's coordinates by the Hessian.
It is measured where the run has the means, and otherwise takes its typical size.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.defaults import cutoff_ry
from pwafqmc.method.evaluation import level_weights
from pwafqmc.method.model import Model
from pwafqmc.method.quality import QUALITIES
from pwafqmc.optimize.averaging import fit_hessian
from pwafqmc.planewave.ewald import self_image
from pwafqmc.pseudo.embedded import SOFT
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.pseudo.table import ELEMENTS, WITH_A_DEEP_SHELL
from pwafqmc.runs.records import Run, Step
from pwafqmc.support.arrays import Array

# Strains: of an accurate potential against all electrons, and of a core that is not corrected.
_ACCURATE_CORE, _FROZEN_CORE = 0.001, 0.015
# The share of an extrapolation, beyond its last point, that a bend in the line may take back.
CUTOFF_BEND, CELL_BEND = 0.4, 0.5
# Pressure times volume, in Ha per electron: what a soft potential's own cutoff loses, and each bias.
_CUTOFF_TAIL = 3e-3
_BIAS = {"slopes": 0.25e-3, "corrected": 0.25e-3, "backprop": 0.7e-3}
_FORCE_BIAS, _FORCE_BIAS_OF_GLANCES = 5e-4, 7e-4  # Ha/Bohr
# KZK's term is about this many plasmons in each simulation cell, and leaves this share of itself.
_PLASMONS, _LEFT_BY_KZK = 0.15, 0.25
_SHAPE = 0.3  # measured: 0.2 in AlN and 0.7 in silicon
_ANISOTROPY = 0.3  # what comes with an error of the pressure, in the other stresses and the forces
_CUTOFF_ANISOTROPY = 0.4  # the same, measured for the cutoff: 0.56 in AlN and 0.05 in NaCl
_TYPICAL_MODULUS = 3e-3  # Ha/Bohr^3


def cutoff_tail(crystal: Crystal, model: Model) -> float:
    """The correlation energy that the cutoff typically loses, in Ha for the crystal."""
    tail = 0.0
    for element, pseudo in model.pseudos.items():
        soft = load_pseudos([element], {}, SOFT) if element in ELEMENTS else {element: pseudo}
        own_ry = cutoff_ry(soft, QUALITIES["standard"].walk_tolerance)
        tail += crystal.symbols.count(element) * pseudo.valence * (own_ry / model.ecut_ry) ** 1.5
    return _CUTOFF_TAIL * tail


def _kzk_term(crystal: Crystal, model: Model) -> float:
    plasmon = np.sqrt(4 * np.pi * model.electrons / (model.copies * crystal.volume))
    return float(_PLASMONS * plasmon / model.copies)


def left_by_kzk(crystal: Crystal, model: Model) -> float:
    """The same for the cell's size."""
    return _kzk_term(crystal, model) * (1 if model.raw else _LEFT_BY_KZK)


def shear_of_shape(crystal: Crystal, model: Model) -> Array:
    """KZK knows only a cell's volume. A long or flat cell is also sheared, as a charge's images would."""
    stress = self_image(model.simulated(crystal), 1).stress
    shape = stress / stress[:3].mean() - np.repeat([1, 0], 3)
    return np.asarray(_SHAPE * _kzk_term(crystal, model) / crystal.volume * shape)


@dataclass(frozen=True, eq=False)
class Source:
    covariance: Array  # of the coordinates
    measured: bool
    remedy: str


@dataclass(frozen=True, eq=False)
class Budget:
    run: Run
    position: Array
    averaged: Sequence[Step]
    symmetriser: Array  # of the result, whose symmetry these errors keep

    def sources(self) -> dict[str, Source]:
        return {
            "core": self._core(),
            "cutoff": self._cutoff(),
            "cell": self._cell(),
            "estimator": self._estimator(),
        }

    def _core(self) -> Source:
        core, symbols = self._model.core, self.run.setup.crystal.symbols
        frozen = np.mean([not core or symbol not in core.accurate for symbol in symbols])
        covariance = self._typical(np.hypot(frozen * _FROZEN_CORE, _ACCURATE_CORE) * 3 * self._bulk_modulus)
        vectors = self.run.lda_structure().core_corrections if self.run.lda_structure_file.exists() else None
        if vectors is not None:
            covariance += self._carried(np.cov(vectors.T))
        elif core:
            covariance += self._typical(_FROZEN_CORE * self._bulk_modulus)
        remedy = (
            "set `core_correction: true`" if frozen else "give `pseudos` with more electrons in the valence"
        )
        if core and not frozen and not core.deep and set(symbols) & set(WITH_A_DEEP_SHELL):
            remedy = "set `deep_core: true`"
        return Source(covariance, vectors is not None and not frozen, remedy)

    def _cutoff(self) -> Source:
        model, remedy = self._model, "raise `ecut_ry`, with `extrapolate_cutoff: true`"
        if hard := model.extrapolations.hard:
            crystal, whole = self.run.setup.crystal, self._mean("cutoff_extrapolation")
            change = [part.in_cutoff_change for part in model.parts] @ self._mean("excesses")
            beyond = whole - model.extrapolated_in_cutoff(crystal) @ change
            covariance = self._carried(CUTOFF_BEND**2 * np.outer(beyond, beyond))
            if hard.pressure_only:
                covariance += self._beside(max(abs(whole[-6]), abs(whole[0]) / self._volume))
            return Source(covariance, True, remedy)
        return Source(self._typical(cutoff_tail(self.run.setup.crystal, model) / self._volume), False, remedy)

    def _cell(self) -> Source:
        model, remedy = self._model, "use a larger `supercell`, with `extrapolate_cell: true`"
        crystal = self.run.setup.coordinates.crystal(self.position)
        left, shear = left_by_kzk(crystal, model) / self._volume, shear_of_shape(crystal, model)
        covariance = self._of_twists() + self._of_columns(self.symmetriser[:, -6:] @ shear[:, None])
        if not model.extrapolations.cell_factor:
            return Source(covariance + self._typical(left), False, remedy)
        beyond = self._mean("cell_extrapolation")
        # Two cells can agree by chance.
        covariance += self._carried(CELL_BEND**2 * np.outer(beyond, beyond)) + self._typical(left / 3)
        return Source(covariance, True, remedy)

    def _of_twists(self) -> Array:
        """The standard error of their mean."""
        weights = level_weights(self._model, "main")
        if not self._model.samples_twists or any(step.evaluation.excesses is None for step in self.averaged):
            return np.zeros_like(self._hessian)
        rows, weights = self._mean("excesses")[weights > 0], weights[weights > 0]
        return self._carried(np.cov(rows.T, aweights=weights) * (weights @ weights))

    def _estimator(self) -> Source:
        estimator = self._model.plan.estimator
        force = _FORCE_BIAS_OF_GLANCES if self._model.plan.has_glances else _FORCE_BIAS
        covariance = self._typical(_BIAS[estimator] * self._density, force)
        remedy = "set `estimator: slopes`" if estimator == "backprop" else "lower `timestep`"
        return Source(covariance, False, remedy)

    def _typical(self, pressure: float, force: float = 0.0) -> Array:
        return self._of_columns(
            np.column_stack([pressure * self._isotropic, self._others(_ANISOTROPY * pressure, force)])
        )

    def _beside(self, pressure: float) -> Array:
        """Of the forces and shear that come with a pressure which is itself known."""
        others, unit = self._others(_CUTOFF_ANISOTROPY * pressure), self._isotropic / 3**0.5
        return self._of_columns(others - np.outer(unit, unit @ others))

    def _others(self, stress: float, force: float = 0.0) -> Array:
        crystal = self.run.setup.crystal
        forces = np.full(3 * len(crystal), np.hypot(force, stress * crystal.spacing**2))
        return self.symmetriser * np.append(forces, np.full(6, stress))

    def _of_columns(self, errors: Array) -> Array:
        """Each is an independent error of the forces and stress."""
        return self._carried(np.pad(errors @ errors.T, (1, 0)))

    def _carried(self, covariance: Array) -> Array:
        """From that of (energy, forces, stress)."""
        response = np.linalg.solve(self._hessian, self._gradient_matrix)
        return response @ covariance[1:, 1:] @ response.T

    def _mean(self, field: str) -> Array:
        return np.mean([getattr(step.evaluation, field) for step in self.averaged], axis=0)

    @cached_property
    def _hessian(self) -> Array:
        if self.run.lda_structure_file.exists():
            return self.run.lda_structure().hessian
        history = [step.measurement for step in self.averaged]
        return fit_hessian(history, self.position, self.averaged[-1].proposal.step_length)

    @cached_property
    def _gradient_matrix(self) -> Array:
        return self.run.setup.coordinates.gradient_matrix(self.position)

    @property
    def _isotropic(self) -> Array:
        return np.concatenate([np.zeros(len(self.symmetriser) - 6), np.ones(3), np.zeros(3)])

    @property
    def _bulk_modulus(self) -> float:
        push = self._gradient_matrix @ self._isotropic
        give = float(push @ np.linalg.solve(self._hessian, push))
        return self._volume / give if give > 1e-6 else _TYPICAL_MODULUS

    @property
    def _model(self) -> Model:
        return self.run.setup.model

    @property
    def _volume(self) -> float:
        return self.run.setup.coordinates.crystal(self.position).volume

    @property
    def _density(self) -> float:
        return self._model.electrons / (self._model.copies * self._volume)
