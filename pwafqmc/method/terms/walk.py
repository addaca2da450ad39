"""AFQMC itself: the main level's walks, averaged over its twists."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pwafqmc.afqmc.trial import DEGENERATE
from pwafqmc.crystal.cell import Crystal
from pwafqmc.lanes import LANES
from pwafqmc.method.terms.term import Evidence, Term, Uncertainty, Weights, per_unit
from pwafqmc.pseudo.names import potentials_in_words

if TYPE_CHECKING:
    from pwafqmc.method.scheme import Scheme

# The misses against exact results in two silicon atoms: pressure times volume and energy, in Ha per electron.
_PRESSURE_BIAS = {"slopes": 0.25e-3, "corrected": 0.25e-3, "backprop": 0.7e-3}
_ENERGY_BIAS = 1e-4
_FORCE_BIAS, _FORCE_BIAS_ALONG_THE_PATH = 5e-4, 7e-4  # Ha/Bohr


@dataclass(frozen=True, eq=False)
class MainWalk(Term):
    name = "afqmc"
    part = "estimator"

    def weights(self, scheme: Scheme, crystal: Crystal) -> Weights:
        return {walk.name: walk.twist_weight for walk in scheme.walks_of("main")}

    def uncertainty(self, evidence: Evidence) -> Uncertainty:
        main = evidence.scheme.main
        force = _FORCE_BIAS_ALONG_THE_PATH if main.plan.averages_along_path else _FORCE_BIAS
        covariance = evidence.typical(
            _PRESSURE_BIAS[main.plan.estimator] * main.density(evidence.crystal), force
        )
        remedy = "compare with another many-body method, since no setting removes the phaseless bias"
        if main.plan.estimator == "backprop":
            remedy = "set `estimator: slopes`"
        return Uncertainty(covariance, False, remedy, [_ENERGY_BIAS * main.electrons / main.copies])

    def uncertainty_between(self, one: Evidence, other: Evidence) -> float:
        """The phaseless bias depends on the bonding, so it is not taken to cancel."""
        return float(per_unit(self.uncertainty(one).energy, one)[0])

    def warnings(self, scheme: Scheme, results: Mapping[str, Any]) -> list[str]:
        if all(results[walk.name].trial_gap >= DEGENERATE for walk in scheme.walks):
            return []
        return ["the trial's top level is degenerate, which raises the phaseless bias; use another twist"]

    def describe(self, scheme: Scheme, crystal: Crystal) -> str:
        main, settings = scheme.main, scheme.settings
        twists = f"averaged over {len(main.twists)} inequivalent twists"
        if len(main.twists) == 1:
            twists = "at the twist ({:.3f}, {:.3f}, {:.3f})".format(*main.twists[0])
        pseudos = potentials_in_words(settings["pseudos"])
        if settings["drop_core_correction"]:
            pseudos += ", without any nonlinear core correction"
        path = f"back-propagated over {settings['backprop_time']:g}/Ha"
        if main.plan.restoration != "none":
            path += f" with {main.plan.restoration} path restoration"
        derivatives = {
            "slopes": "the slopes of the mixed energy along every deformation that symmetry allows",
            "corrected": f"{path}, but for the pressure, which was the slope of the mixed energy",
            "backprop": path,
        }
        return (
            f"The simulation cell had {main.atoms(crystal)} atoms and {main.electrons} electrons, {twists}. "
            f"The norm-conserving pseudopotentials were {pseudos}. The cutoff was {main.ecut_ry:g} Ry, and "
            f"the trial wave function was an {'unrestricted LSDA' if main.magnetism else 'LDA'} determinant. "
            f"A population of {main.plan.groups * LANES} walkers took time steps of "
            f"{main.plan.timestep:.3g}/Ha. Forces and stress were {derivatives[main.plan.estimator]}."
        )
