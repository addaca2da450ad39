"""The two ASE calculators. Their keyword arguments are listed in `docs/settings.md`."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from itertools import product
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes
from ase.outputs import Properties

from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.families import is_near
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.kpoints import expand_kpoints, grid_with_spacing, reduce_kpoints
from pwafqmc.crystal.parents import unfolding
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.dft.occupations import NARROW_SMEARING, SMEARING, overlap_warning
from pwafqmc.dft.scf import ground_state
from pwafqmc.dft.states import Discretisation, WarmStart
from pwafqmc.method import cost, effort, limits
from pwafqmc.method.evaluation import Evaluation, evaluate, evidence_of
from pwafqmc.method.folding import repeated_cell, unfolded
from pwafqmc.method.potentials import converged_cutoff_ry, without_core
from pwafqmc.method.progress import Reporter
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.targets import Targets
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.pseudo.caveats import caveats
from pwafqmc.pseudo.embedded import PREFIX, accurate_name
from pwafqmc.pseudo.library import choose_pseudos, load_pseudos
from pwafqmc.settings.presets import QUALITIES
from pwafqmc.settings.reduced import in_reduced_cell
from pwafqmc.settings.schema import AFQMCSettings, DFTSettings, Settings
from pwafqmc.settings.values import plain
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.parallel import available_cores, thread_pool
from pwafqmc.support.ranks import Ranks
from pwafqmc.support.units import (
    FORCE_IN_EV_PER_ANGSTROM,
    HARTREE_IN_EV,
    RYDBERG_IN_HARTREE,
    STRESS_IN_EV_PER_ANGSTROM3,
)


class _PlaneWaveCalculator(Calculator, ABC):
    implemented_properties: list[str] = ["energy", "free_energy", "forces", "stress", "magmom", "magmoms"]  # noqa: RUF012
    _schema: ClassVar[type[Settings]]

    def __init__(self, *arguments: Any, atoms: Atoms | None = None, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        if atoms is not None:
            atoms.calc = self

    def set(self, **kwargs: Any) -> dict[str, Any]:
        """Change settings. A bad one raises `InputError` at once."""
        self._schema.checked({**self.parameters, **kwargs})
        self.parameters.update(plain(kwargs))
        if kwargs:
            self.reset()
        return kwargs

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        super().calculate(atoms)
        if self.atoms is None:
            raise InputError("the calculator has no atoms: ask the atoms for the result, or pass them")
        self.results = {}
        # This holds BLAS to one thread between the parallel parts too.
        with thread_pool(1):
            notes = self._compute(
                Crystal.from_atoms(self.atoms).with_moments(self._schema.checked(self.parameters).magmoms)
            )
        for target in (self.atoms, atoms):
            if target is self.atoms or (target is not None and target.calc is self):
                self._attach_errors(target)
        for text in notes:
            warnings.warn(text, RuntimeWarning, stacklevel=2)

    def export_properties(self) -> Properties:
        return Properties(
            {name: self.results[name] for name in self.implemented_properties if name in self.results}
        )

    def _attach_errors(self, atoms: Atoms) -> None:
        """ASE writes only the results that it knows, but all that the atoms carry."""
        for name, suffix in product(("energy", "forces", "stress"), ("_error", "_systematic_error")):
            entries, key = atoms.arrays if name == "forces" else atoms.info, name + suffix
            entries.pop(key, None)
            if key in self.results:
                entries[key] = np.copy(self.results[key])[()]

    @abstractmethod
    def _compute(self, crystal: Crystal) -> Sequence[str]:
        """Fill `results`, and return the warnings."""

    def _store_moments(self, moments: Array | None) -> None:
        assert self.atoms is not None
        moments = np.zeros(len(self.atoms)) if moments is None else moments
        self.results.update(magmoms=moments, magmom=float(moments.sum()))

    def _store(self, vector: Array, suffix: str = "") -> None:
        values = Derivatives(vector)
        self.results[f"energy{suffix}"] = values.energy * HARTREE_IN_EV
        self.results[f"forces{suffix}"] = values.forces * FORCE_IN_EV_PER_ANGSTROM
        self.results[f"stress{suffix}"] = values.stress * STRESS_IN_EV_PER_ANGSTROM3
        if not suffix:
            self.results["free_energy"] = self.results["energy"]


class DFT(_PlaneWaveCalculator):
    """Plane-wave DFT: `DFT(ecut_ry=20, xc="lda", pseudos={"Si": "gth-q4"}, kpts=(4, 4, 4))`."""

    _schema = DFTSettings
    _last: tuple[Any, WarmStart] | None = None

    def reset(self) -> None:
        super().reset()
        self._last = None

    def _compute(self, crystal: Crystal) -> Sequence[str]:
        crystal, settings = in_reduced_cell(crystal, DFTSettings.checked(self.parameters))
        quality = QUALITIES["standard"]
        if settings.total_magmom and crystal.moments is None:
            crystal = replace(crystal, moments=np.full(len(crystal), settings.total_magmom / len(crystal)))
        names = choose_pseudos(crystal.symbols, settings.pseudos, accurate_name(settings.xc))
        pseudos = dict(load_pseudos(crystal.symbols, names))
        if settings.drop_core_correction:
            pseudos |= without_core({e: p for e, p in pseudos.items() if not names[e].startswith(PREFIX)})
        ecut_ry = settings.ecut_ry or converged_cutoff_ry(pseudos, quality.dense_tolerance)
        form = grid_with_spacing(crystal, quality.kpoint_spacing) if settings.kpts is None else settings.kpts
        kpoints = reduce_kpoints(expand_kpoints(form, crystal), find_space_group(crystal))
        sizes, threads = cost.Sizes.of(crystal, pseudos, ecut_ry), settings.threads or available_cores()
        limits.check_plane_waves(sizes, "ecut_ry")
        needed = cost.dft_cost(sizes, len(kpoints.points), threads).bytes
        limits.check_memory(needed, None, "DFT", "lower `ecut_ry` or `kpts`")
        kind = crystal.symbols, str(crystal.moments)
        start = self._last[1] if self._last and self._last[0] == kind else None
        # With potentials named, results stay those of the releases that had one width.
        smearing = (settings.smearing_ry or 0) * RYDBERG_IN_HARTREE or (
            SMEARING if settings.pseudos else NARROW_SMEARING
        )
        waves = replace(
            Discretisation.within_cutoff(crystal, ecut_ry, kpoints),
            smearing=smearing,
            total_moment=settings.total_magmom,
        )
        state = ground_state(crystal, pseudos, waves, settings.xc, start, threads)
        self._last = kind, state.warm_start
        self._store(state.derivatives.vector)
        self._store_moments(state.moments)
        lacking = [
            f"{e} has no accurate embedded potential, so DFT takes {name}"
            for e, name in names.items()
            if name.startswith("gth") and not {e, "default"} & set(settings.pseudos)
        ]
        return [
            *lacking,
            *caveats(names, pseudos, settings.xc, ecut_ry),
            *overlap_warning(state.band_overlap),
        ]


class AFQMC(_PlaneWaveCalculator):
    """Phaseless plane-wave AFQMC: `AFQMC(ecut_ry=12, force_error=0.05, stress_error_gpa=1.0, seed=1)`.

    `results` also holds `energy_error`, `forces_error` and `stress_error` (one standard error), the same
    with `_systematic_error`, `health`, `decisions` and `warnings`.
    Each calculation continues with fresh random numbers.
    """

    _schema = AFQMCSettings
    _calculations = 0
    # For `FSSD`: the last result in full, and a stage's factor on the targets with what is relaxed.
    _evaluation: Evaluation | None = None
    _loosening: tuple[float, str] | None = None

    # The crystal that the choices were made for. Nearby ones share them, so that the surface has no jumps.
    _anchor: tuple[Crystal, AFQMCSettings, Scheme] | None = None

    def _resolve(self, crystal: Crystal, given: AFQMCSettings) -> tuple[Crystal, Scheme]:
        """In the reduced cell."""
        if self._anchor and self._anchor[1] == given and is_near(self._anchor[0], crystal):
            anchor, settings = in_reduced_cell(self._anchor[0], given)
            crystal = crystal.in_basis(self._anchor[0].reduction)
            return crystal, resolve(crystal, settings, earlier=self._anchor[2], anchor=anchor)
        reduced, settings = in_reduced_cell(crystal, given)
        scheme = resolve(reduced, settings)
        self._anchor = (crystal, given, scheme) if given.preset.shares_schemes else None
        return reduced, scheme

    def _compute(self, crystal: Crystal) -> Sequence[str]:
        settings, ranks = AFQMCSettings.checked(self.parameters), Ranks.launched()
        threads = settings.threads or (available_cores() if ranks.count == 1 else 1)
        limits.check_atoms(len(crystal))
        parent = repeated_cell(crystal, settings)
        sites = parent.sites(crystal) if parent else np.arange(len(crystal))
        assert sites is not None
        crystal, scheme = self._resolve(parent.crystal if parent else crystal, settings)
        effort.check_limits(crystal, scheme, settings, ranks.count)
        effort.check_memory_of_jobs(crystal, scheme, threads, ranks.count, settings.memory_gb)
        seed = ranks.first(np.random.SeedSequence(settings.seed, spawn_key=(self._calculations,)))
        self._calculations += 1
        targets = Targets.of(settings)
        if self._loosening:
            targets = targets.scaled(self._loosening[0]).for_relaxing(self._loosening[1])
        supervise = partial(Reporter, "AFQMC", targets)
        result = evaluate(Geometries.single(crystal), scheme, targets, seed, threads, ranks, supervise)
        systematic = evidence_of(scheme, crystal, [result]).systematic_errors()
        self._store(unfolding(sites) @ systematic, "_systematic_error")
        result = self._evaluation = unfolded(result, sites)
        self._store(result.corrected)
        self._store(result.errors, "_error")
        self._store_moments(None if result.moments is None else result.moments[0])
        self.results["magmoms_error"] = np.zeros(len(sites)) if result.moments is None else result.moments[1]
        self.results.update(health=result.health.counts(), warnings=list(result.warnings))
        self.results["decisions"] = [asdict(decision) for decision in scheme.decisions]
        return [
            *result.warnings,
            *([scheme.describe_order()] if scheme.main.magnetism and scheme.main.magnetism.found else []),
        ]
