"""What `quality` and `defaults` choose for the settings that the user leaves out."""

from dataclasses import dataclass, replace
from typing import Any, Literal

from pwafqmc.pseudo.embedded import SOFT

# A change that moves results gets the next number, and the older ones stay for the runs that began with them.
NEWEST_DEFAULTS = 4


@dataclass(frozen=True)
class Preset:
    """The values here are those of `standard`."""

    # The kinetic energy per electron, in Ha, that a cutoff may take from the free atoms. The walk can
    # afford to lose much more than the dense DFT, which corrects for it.
    walk_tolerance: float = 1e-2
    dense_tolerance: float = 5e-5
    # Below this, the errors of cell and cutoff do not add. A lower cutoff is raised towards `accurate`'s.
    raised_cutoff_ry: float = 16.0
    kpoint_spacing: float = 0.14  # 1/Bohr
    cell_width: float = 1.85  # the simulation cell's shortest vector, over the atoms' spacing
    fewest_atoms: int = 1  # in a simulation cell that is not chosen by its width
    mesh_width: float = 3.9  # the same, of the cell that stands for the infinite crystal in RPA
    cheap_walk: float = 15_000  # orbitals x plane waves x directions, up to which RPA keeps a wide cell
    metal_twists: int = 8
    walkers: int = 128
    deep_core: bool = False
    force_error: float = 0.05
    stress_error_gpa: float = 1.0
    tolerances: tuple[float, float] | None = (0.2, 0.01)  # of lengths in per cent, and positions in Angstrom
    tightest_percent: float | None = 0.1  # what takes the place of the first where the walks are cheap
    # Only older defaults differ in the rest.
    offers_rpa: bool = True
    learnt_core: bool = True
    shares_by_noise: bool = True  # a step's walking, among a level's twists
    suits_the_pace: bool = True  # a slope's memory, to the speed of the electrons
    noisy_only_with_anions: bool = False  # the slopes of early transition metals
    heeds_noisy_shear: bool = True  # by back-propagating it, in a small cell of such a metal
    metals_take_pbe: bool = True  # for the core, if one of their elements is an early transition metal
    smears_metals: bool = True  # even on k-points where their bands happen not to overlap
    pseudos: str = SOFT
    start: Literal["dft", "input"] = "dft"
    estimator: Literal["auto", "backprop"] = "auto"
    adapts_to_the_crystal: bool = True  # in the cell, twists, magnetic order and dense grid
    # Whether a setting leaves the other choices alone. If not, `ecut_ry` or `supercell` switches its
    # extrapolation off, and `twist` or `timestep` holds for every level.
    settings_are_independent: bool = True
    ignores_effort: bool = True  # if not, the error targets and the cores have a say in the scheme
    shares_schemes: bool = True  # among frames and phases, and between a cell and its supercells
    keeps_symmetry: bool = True  # by images of twists and k-points, wherever a result could lose it
    has_error_floors: bool = True
    suits_the_first_step: bool = True  # FSSD's, to the distance that is measured at the DFT minimum
    probes_closely: bool = True  # for a metal on dense k-points; for moments with the core, in doubled cells


QUALITIES = {
    "quick": Preset(
        walk_tolerance=3e-2,
        dense_tolerance=5e-4,
        raised_cutoff_ry=0.0,
        kpoint_spacing=0.2,
        cell_width=0.0,
        metal_twists=4,
        walkers=64,
        force_error=0.1,
        stress_error_gpa=2.0,
        tolerances=None,
    ),
    "standard": Preset(),
    "accurate": Preset(
        walk_tolerance=1e-3,
        dense_tolerance=2e-5,
        kpoint_spacing=0.1,
        cell_width=2.6,
        mesh_width=5.0,
        cheap_walk=120_000,
        fewest_atoms=8,
        metal_twists=16,
        walkers=64,
        deep_core=True,
        force_error=0.03,
        stress_error_gpa=0.5,
        tolerances=(0.09, 0.004),
        tightest_percent=None,
    ),
}
# How each number differs from the next.
_OLDER: dict[int, dict[str, Any]] = {
    3: {
        "offers_rpa": False,
        "learnt_core": False,
        "shares_by_noise": False,
        "suits_the_pace": False,
        "noisy_only_with_anions": True,
        "heeds_noisy_shear": False,
        "metals_take_pbe": False,
        "smears_metals": False,
        "tightest_percent": None,
    },
    2: {
        "settings_are_independent": False,
        "ignores_effort": False,
        "shares_schemes": False,
        "keeps_symmetry": False,
        "has_error_floors": False,
        "suits_the_first_step": False,
        "probes_closely": False,
    },
    1: {
        "pseudos": "gth",
        "start": "input",
        "estimator": "backprop",
        "adapts_to_the_crystal": False,
        "raised_cutoff_ry": 0.0,
        "deep_core": False,
        "tolerances": None,
    },
}


def preset_of(quality: str, defaults: int | None) -> Preset:
    preset = QUALITIES[quality]
    for number in range(NEWEST_DEFAULTS - 1, (defaults or NEWEST_DEFAULTS) - 1, -1):
        preset = replace(preset, **_OLDER[number])
    return preset
