"""The choice of what carries a walk to an infinite cell and cutoff: RPA, or KZK and further walks."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from pwafqmc.crystal.bonding import is_molecular
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.vacuum import is_isolated
from pwafqmc.dft.states import count_electrons
from pwafqmc.method.decisions import Choices
from pwafqmc.method.electrons import Magnetism
from pwafqmc.method.potentials import cutoffs_for
from pwafqmc.method.rpa_design import Designer
from pwafqmc.settings.schema import AFQMCSettings

# For one twist. These are not the machine's limits, so that a scheme is the same everywhere.
_MOST_BYTES, _MOST_SECONDS = 8e9, 3 * 3600.0
_MOST_WAVES_IF_DOUBLED = 1500

Given = TypeVar("Given", bound=AFQMCSettings)


def with_soft_cutoff(crystals: Sequence[Crystal], given: Given) -> Given:
    """RPA leaves a twentieth of a walk's Pulay stress, which is still too much for a molecular crystal."""
    if given.ecut_ry or given.base == "kzk" or not given.preset.offers_rpa or _setting_against_rpa(given):
        return given
    if any(is_isolated(crystal) or not is_molecular(crystal) for crystal in crystals):
        return given
    doubled = (
        2 * cutoffs_for({symbol for crystal in crystals for symbol in crystal.symbols}, given)["ecut_ry"]
    )
    waves = max(crystal.volume for crystal in crystals) * doubled**1.5 / (6 * np.pi**2)
    if waves > _MOST_WAVES_IF_DOUBLED or doubled > (given.dense_ecut_ry or np.inf):
        return given
    return given.model_copy(update={"ecut_ry": doubled})


def choose_base(designer: Designer, magnetism: Magnetism | None) -> bool:
    """Whether it is RPA."""
    choices = designer.choices
    given = choices.given
    if not given.preset.offers_rpa and not given.base:
        return False
    if given.base == "kzk":
        choices.setting("base", "kzk", "")
        return False
    unusual = "" if given.base else _reason_to_prefer_kzk(choices, magnetism)
    obstacle = unusual or _obstacle(designer, magnetism)
    too_large = "" if obstacle else _too_large(designer, 2 if magnetism else 1)
    if too_large or (obstacle and given.base):
        choices.warnings.append(f"{obstacle or too_large} So it has `base: kzk`")
    if obstacle or too_large:
        choices.decide("base", "kzk", obstacle or too_large)
        return False
    choices.setting(
        "base", "rpa", "RPA has nearly the walk's errors in the cell and the cutoff, and no noise."
    )
    return True


def _setting_against_rpa(given: AFQMCSettings) -> str:
    reasons = [
        (given.raw, "`raw` leaves out all corrections."),
        (not given.preset.cell_width, f"`quality: {given.quality}` does not extrapolate."),
        (given.names_twists, "Single twists are named, which asks for that one cell as it is."),
        (given.extrapolate_cell is given.extrapolate_cutoff is False, "Nothing is extrapolated."),
    ]
    return next((text for holds, text in reasons if holds), "")


def _reason_to_prefer_kzk(choices: Choices, magnetism: Magnetism | None) -> str:
    reasons = [
        (magnetism, "RPA rests on LSDA's levels, whose gap is far too small in a magnet."),
        ("semimetal" in choices.decisions, "A semimetal's RPA converges slowly with the k-points."),
    ]
    return next((text for holds, text in reasons if holds), _setting_against_rpa(choices.given))


def _obstacle(designer: Designer, magnetism: Magnetism | None) -> str:
    choices, smallest = designer.choices, designer.smallest
    electrons = count_electrons(smallest, designer.pseudos)
    moment = np.sum(magnetism.moments) * len(smallest) / len(choices.crystal) if magnetism else 0.0
    filled = (electrons + moment) / 2
    obstacles = [
        (choices.given.raw, "`raw` leaves out all corrections."),
        (is_isolated(choices.crystal), "An isolated atom has no crystal to extrapolate to."),
        (
            choices["metal"] and "semimetal" not in choices.decisions,
            "The crystal is a metal, and our RPA needs bands that are full or empty.",
        ),
        (
            abs(filled - round(filled)) > 0.25,
            "The crystal's electrons do not fill whole bands, as RPA needs.",
        ),
    ]
    return next((text for holds, text in obstacles if holds), "")


def _too_large(designer: Designer, spins: int) -> str:
    cost = designer.cost_of_the_cutoff(spins)
    if cost.bytes <= _MOST_BYTES and cost.core_seconds <= _MOST_SECONDS:
        return ""
    return (
        f"The cell is too large for RPA, which would take {cost.bytes / 1e9:.0f} GB and "
        f"{cost.core_seconds / 3600:.1f} core-hours at each geometry; its limits are "
        f"{_MOST_BYTES / 1e9:g} GB and {_MOST_SECONDS / 3600:g} core-hours."
    )
