"""Every setting, with its unit and default: the calculators' arguments and the config keys.

`python -m manual.tables` writes the descriptions into `docs/settings.md`.
"""

from collections.abc import Callable, Sequence
from difflib import get_close_matches
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_validator,
)

from pwafqmc.settings.presets import NEWEST_DEFAULTS, QUALITIES, Preset, preset_of
from pwafqmc.settings.values import (
    CellParameter,
    Count,
    Extent,
    Moment,
    Number,
    Points,
    Positive,
    Pressure,
    Pressures,
    Supercell,
    Word,
    as_list,
    distinct,
    not_a_grid,
    of_elements,
    plain,
    pseudos_by_element,
)
from pwafqmc.support.errors import InputError

USUAL_BACKPROP_TIME = 2.0  # 1/Ha
DENSE_TOO_LOW = "dense_ecut_ry: {:g} is below the walk's `ecut_ry`, {:g}, which it is to correct"


def _setting(default: Any, description: str, in_effect: str = "") -> Any:
    """`in_effect` says what the default comes to, where its value does not. Both texts are Markdown."""
    return Field(default, description=description, json_schema_extra={"in_effect": in_effect})


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    ecut_ry: Positive | None = _setting(
        None,
        "The plane-wave cutoff, in Ry. In AFQMC it is the cutoff of the walk.",
        "from the pseudopotentials",
    )
    pseudos: dict[str, str] = _setting(
        {},
        "The pseudopotentials, as a [name](potentials.md#names), a file or a folder. A mapping gives one "
        "for each element, and its key `default` covers the other elements.",
        "the embedded ones",
    )
    magmoms: Annotated[list[Moment] | dict[str, Moment] | Literal[0] | None, BeforeValidator(of_elements)] = (
        _setting(
            None,
            "The initial [magnetic moments](magnets.md), in Bohr magnetons: a list for the atoms, a mapping "
            "such as `{Fe: 2}`, or `0` for none.",
            "the structure's",
        )
    )
    threads: Count | None = _setting(None, "The number of threads in each process.", "the job's cores")

    @field_validator("pseudos", mode="before")
    @classmethod
    def _by_element(cls, value: Any) -> Any:
        return pseudos_by_element(value)

    @classmethod
    def checked(cls, values: dict[str, Any], also_known: Sequence[str] = ()) -> Self:
        """Raises an `InputError` that names the first bad key."""
        try:
            return cls.model_validate(plain(values))
        except ValidationError as error:
            first = error.errors()[0]
            cause = first["msg"].removeprefix("Value error, ")
            if not first["loc"]:
                raise InputError(cause) from None
            key = str(first["loc"][0])
            if key == "tolerance" and first["type"] in ("extra_forbidden", "model_type"):
                raise InputError(f"tolerance: its keys are {' and '.join(Tolerance.model_fields)}") from None
            if key == "temperature_k" and first["type"] == "extra_forbidden":
                raise InputError(
                    "`temperature_k` is a key of the config: a calculator's atoms are at rest"
                ) from None
            if first["type"] in ("extra_forbidden", "invalid_key"):
                similar = get_close_matches(key.lower(), [*cls.model_fields, *also_known], n=1)
                hint = f"; did you mean {similar[0]!r}?" if similar else ""
                raise InputError(f"unknown setting {key!r}{hint}") from None
            if key.startswith("extrapolate_"):
                cause = "true, false or `pressure` is needed"
            raise InputError(f"{key}: {cause[0].lower()}{cause[1:]} (got {values.get(key)!r})") from None


class DFTSettings(Settings):
    xc: Annotated[Literal["lda", "kzk", "pbe", "pbesol", "r2scan"], Word] = _setting(
        "lda", "The functional: `lda`, `pbe`, `pbesol`, `r2scan` or `kzk`."
    )
    kpts: Points = _setting(
        None, "The k-points, in any of ASE's forms.", "a grid that converges an insulator"
    )
    smearing_ry: Annotated[Positive, Field(ge=1e-3, le=0.1)] | None = _setting(
        None, "The width of a metal's Gaussian smearing, in Ry.", "0.0115, or 0.02 if `pseudos` is given"
    )
    total_magmom: Number | None = _setting(
        None, "Fixes the total moment of the cell, in Bohr magnetons.", "free"
    )
    drop_core_correction: bool = _setting(
        False, "Leaves out the nonlinear core correction of potentials that are not embedded."
    )


class AFQMCSettings(Settings):
    defaults: Annotated[Count, Field(le=NEWEST_DEFAULTS)] | None = _setting(
        None,
        "Which [numbered set of defaults](settings.md#older-defaults) fills in the settings that are left "
        "out.",
        "the newest, or a stored run's",
    )
    quality: Annotated[Literal["quick", "standard", "accurate"], Word] = _setting(
        "standard",
        "`quick`, `standard` or `accurate`. It [chooses](settings.md#quality) the cutoffs, k-points, "
        "simulation cell and error targets.",
    )
    supercell: Supercell = _setting(
        None,
        "The simulation cell: `2` for 2x2x2 cells, `[2, 2, 1]`, or a matrix whose rows are its vectors.",
        "by `quality`",
    )
    twist: Annotated[tuple[float, float, float] | None, AfterValidator(not_a_grid)] = _setting(
        None,
        "The one k-point of the simulation cell, in its reciprocal-lattice units. Whole numbers other than "
        "zero are refused.",
        "the Baldereschi point",
    )
    twists: Points = _setting(
        None,
        "A set of twists to average over, in place of `twist`. Each irreducible twist is one job.",
        "by `quality` in a metal",
    )
    twist_images: bool | None = _setting(
        None,
        "Also walks enough [symmetry images of the twist](scheme.md#symmetry) to cancel its shear stress.",
        "on, unless `twist` is set",
    )
    base: Annotated[Literal["rpa", "kzk"], Word] | None = _setting(
        None,
        "[What carries the walk](scheme.md#the-two-bases) to an infinite cell and cutoff: `rpa`, or `kzk` "
        "with further walks.",
        "`rpa` in an insulator without moments",
    )
    extrapolate_cell: Extent = _setting(
        None,
        "Corrects to an infinite cell. `true` covers energy, forces and stress, and `pressure` only energy "
        "and pressure. With `false`, KZK alone corrects the cell.",
        "`true` with RPA, else `pressure`; off in a metal",
    )
    extrapolate_cutoff: Extent = _setting(
        None,
        "Corrects the correlation energy to an infinite cutoff. It takes the same values as "
        "`extrapolate_cell`.",
        "`true` with RPA, else `pressure`",
    )
    dense_ecut_ry: Positive | None = _setting(
        None,
        "The cutoff of the converged LDA calculation, in Ry. It must be at least `ecut_ry`.",
        "by `quality`",
    )
    dense_kpts: Points = _setting(None, "The k-points of the converged LDA calculation.", "by `quality`")
    drop_core_correction: bool = _setting(
        False,
        "Leaves a potential's nonlinear core correction out of every stage. This is unrelated to "
        "`core_correction`.",
    )
    core_correction: bool | None = _setting(
        None,
        "`true` applies the [frozen-core correction](potentials.md) to your own potentials too, and `false` "
        "to none.",
        "for `embedded:soft`",
    )
    core_xc: Annotated[Literal["r2scan", "pbe", "pbesol"], Word] | None = _setting(
        None,
        "The [functional of the core correction](potentials.md#the-functional): `r2scan`, `pbe` or `pbesol`.",
        "`r2scan`, or `pbe` in an early transition metal",
    )
    deep_core: bool | None = _setting(
        None,
        "Also corrects [the 2s and 2p shells](potentials.md#the-deep-shell) of Al to Ar.",
        "by `quality`",
    )
    learnt_core: bool | None = _setting(
        None,
        "Takes the core correction from r2SCAN to coupled cluster, by [a term that is learnt from "
        "small systems](potentials.md#the-learnt-term). It needs `core_xc: r2scan` and `embedded:soft`.",
        "`true`",
    )
    core_ecut_ry: Positive | None = _setting(
        None, "The cutoff of the accurate potentials in the core correction, in Ry.", "converged"
    )
    core_kpts: Points = _setting(
        None,
        "The k-points of the core correction. Each stands for its whole star.",
        "twice the spacing of `quality`",
    )
    force_error: Positive | None = _setting(
        ...,
        "The target standard error of each force component, in eV/Å. A target of `null` is not waited for.",
        "by `quality`",
    )
    stress_error_gpa: Positive | None = _setting(
        ..., "The target standard error of each stress component, in GPa, or `null`.", "by `quality`"
    )
    walkers: Annotated[Count, Field(ge=8, le=1_000_000)] | None = _setting(
        None, "The number of walkers, which is rounded up to a multiple of 8.", "by `quality` and the cell"
    )
    max_seconds: Positive | None = _setting(
        None,
        "A time limit for the walks at one geometry. If both error targets are `null`, the walks use all of "
        "it.",
        "none",
    )
    seed: Annotated[int, Field(ge=0)] | None = _setting(
        None,
        "The random seed. With a seed and no time limit, results repeat exactly on the same number of cores.",
        "a new one",
    )
    raw: bool = _setting(
        False, "Gives the simulation cell's own result, with no corrections and no symmetrising."
    )
    trial_u_ev: Annotated[Number, Field(ge=0, le=20)] | None = _setting(
        None,
        "The Hubbard U of [a magnet's trial wave function](magnets.md#the-trial-wave-function), in eV.",
        "as needed",
    )
    timestep: Annotated[Positive, Field(ge=1e-4, le=1)] | None = _setting(
        None,
        "The step in imaginary time, in 1/Ha. A walk at a higher cutoff takes a proportionally shorter one.",
        "0.1 up to 16 Ry, then about 0.4/√`ecut_ry`",
    )
    estimator: Annotated[Literal["auto", "slopes", "corrected", "backprop"], Word] = _setting(
        "auto",
        "[How forces and stress are measured](method.md#forces-and-stress): `auto`, `slopes`, `corrected` "
        "or `backprop`.",
    )
    backprop_time: Annotated[Positive, Field(le=20)] | None = _setting(
        None,
        "The length of back-propagation, in 1/Ha. Slopes look back 1.5 times as far.",
        "2, or 1 for forces alone",
    )
    path_restoration: Annotated[Literal["none", "partial", "full"], Word] = _setting(
        "none", "`none`, `partial` or `full`. The last two need back-propagation."
    )
    memory_gb: Positive | None = _setting(
        None,
        "The memory that one process may use, in GB. A job that needs more is refused.",
        "this machine's",
    )

    @property
    def preset(self) -> Preset:
        return preset_of(self.quality, self.defaults)

    def for_hashing(self, ignored: set[str]) -> dict[str, Any]:
        """Without defaults. `core_xc: r2scan` counts as one; the potentials' hashes tell where it is not."""
        usual = {"core_xc"} if self.core_xc == "r2scan" else set()
        return self.model_dump(mode="json", exclude=ignored | usual, exclude_defaults=True)

    @property
    def relaxed(self) -> str:
        """What is relaxed. A calculator, like a training set, takes a crystal as it is."""
        return str(getattr(self, "relax", "none"))

    @property
    def averages_over_symmetry(self) -> bool:
        return getattr(self, "symmetry", True) and getattr(self, "relax", "") != "none" and not self.raw

    @property
    def starts_at_dft(self) -> bool:
        """Whether a relaxation starts at the minimum of the reference DFT."""
        by_default = "dft" if getattr(self, "optimizer", "") == "surrogate" else self.preset.start
        return not self.raw and (getattr(self, "start", None) or by_default) == "dft"

    @property
    def names_twists(self) -> bool:
        """Single points are meant for a cell that the user knows, so they keep the cell from growing."""
        listed = isinstance(self.twists, list) and any(isinstance(row, list) for row in self.twists)
        return self.twist is not None or listed

    @property
    def chooses_twists(self) -> bool:
        return self.preset.adapts_to_the_crystal and not self.raw and not self.names_twists

    @model_validator(mode="wrap")
    @classmethod
    def _defaults_of_the_quality(cls, values: dict[str, Any], validate: Callable[[Any], Self]) -> Self:
        if values.get("twist") is not None and values.get("twists") is not None:
            raise ValueError("give either `twist` or `twists`, not both")
        preset = QUALITIES.get(str(values.get("quality")).strip().lower(), QUALITIES["standard"])
        targets = {name: getattr(preset, name) for name in ("force_error", "stress_error_gpa")}
        settings = validate({**targets, **values})
        settings.model_fields_set.difference_update(targets.keys() - values.keys())
        return settings

    @model_validator(mode="after")
    def _corrections_are_possible(self) -> Self:
        if not self.raw and self.ecut_ry and (self.dense_ecut_ry or np.inf) < self.ecut_ry:
            raise ValueError(DENSE_TOO_LOW.format(self.dense_ecut_ry, self.ecut_ry))
        if self.raw and (self.extrapolate_cell or self.extrapolate_cutoff):
            raise ValueError("an extrapolation needs the corrections that `raw` leaves out")
        if self.path_restoration != "none" and self.estimator in ("slopes", "corrected"):
            raise ValueError("`path_restoration` needs `estimator: backprop`")
        return self


class Tolerance(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    lattice_percent: Positive | None = None
    positions_angstrom: Positive | None = None


class DefaultTolerance(Tolerance):
    """The user gave none, so a run whose walks are cheap may take a tighter one."""


class RelaxSettings(AFQMCSettings):
    optimizer: Annotated[Literal["fssd", "surrogate"], Word] = _setting(
        "fssd", "The [optimiser](optimisers.md): `fssd` or `surrogate`."
    )
    tolerance: Tolerance | None = _setting(
        None,
        "The statistical errors wanted in the structure, such as `{lattice_percent: 0.1, "
        "positions_angstrom: 0.005}`. Without it, the two error targets hold for each step of `fssd`, or "
        "for the pooled steps of `surrogate`.",
        "by `quality`, unless an error target or `max_seconds` is set",
    )
    start: Annotated[Literal["dft", "input"], Word] | None = _setting(
        None,
        "Where `fssd` starts: `dft` is the minimum of the reference DFT, and `input` is the structure as "
        "given.",
        "`dft`, or `input` if `raw`",
    )
    relax: Annotated[Literal["all", "atoms", "cell", "none"], Word] = _setting(
        "all",
        "What moves: `all`, `atoms` or `cell`. With `none`, the file's frames are "
        "[labelled](tutorial-labels.md).",
    )
    pressure_gpa: Annotated[Pressure | Pressures, AfterValidator(distinct)] = _setting(
        0.0, "The external [pressure](pressure.md) in GPa, or a list of pressures."
    )
    temperature_k: Annotated[Number, Field(ge=0, le=100_000)] | None = _setting(
        None,
        "Adds [zero-point and thermal motion](temperature.md) at this temperature, in K. `0` gives "
        "zero-point motion alone.",
        "a static lattice",
    )
    hold: Annotated[list[CellParameter] | None, BeforeValidator(as_list)] = _setting(
        None,
        "The lengths and angles of the file's cell that stay fixed, such as `[c, gamma]`. `[]` releases a "
        "[vacuum](inputs.md#cells) too.",
        "any vacuum",
    )
    symmetry: bool = _setting(
        True, "Keeps the space group that the input has to within 0.01 Å. `false` releases it."
    )
    stages: Annotated[Count, Field(le=6)] = _setting(
        2,
        "The number of stages of `fssd`. The error targets are those of the last stage, and each earlier "
        "one has four times the error and the step.",
    )
    step_size: Positive | None = _setting(
        None,
        "The step length of the first stage, in Å. If it is set, no stage is skipped.",
        "from the degrees of freedom",
    )
    averaging_steps: Annotated[Count, Field(ge=2)] = _setting(
        8,
        "The fewest steps that a stage averages. After `start: dft`, stages before the last take half as "
        "many.",
    )
    max_steps: Annotated[Count, Field(le=9999)] = _setting(
        100, "A run that reaches this many steps ends as not converged. Raise it to go on."
    )
    ranks: Count = _setting(1, "The number of MPI processes that share each walk.")
    checkpoint_seconds: Positive = _setting(300.0, "The time between a walk's checkpoints.")
    max_job_minutes: Count = _setting(1440, "The longest run time that a job asks a queue for.")
    phonon_supercell: Supercell = _setting(
        None, "The supercell of the LDA force constants in the `phonons` target.", "at least 16 atoms"
    )

    @model_validator(mode="after")
    def _options_fit_together(self) -> Self:
        if np.any(self.pressure_gpa) and self.relax in ("atoms", "none"):
            raise ValueError(f"`pressure_gpa` acts on the cell, which `relax: {self.relax}` holds")
        if self.temperature_k is not None and self.relax == "none":
            raise ValueError("`temperature_k` is for relaxations and `phases`: labels are of atoms at rest")
        if self.temperature_k is not None and self.raw:
            raise ValueError("`temperature_k` needs the minimum of the dense DFT, which `raw` leaves out")
        if self.start == "dft" and self.raw:
            raise ValueError("`start: dft` needs the dense DFT, which `raw` leaves out")
        if self.start == "input" and self.optimizer == "surrogate":
            raise ValueError("`start: input` needs `optimizer: fssd`: the surrogate starts at DFT's minimum")
        if self.optimizer == "surrogate" and self.raw:
            raise ValueError("`optimizer: surrogate` follows the dense DFT, which `raw` leaves out")
        return self

    def with_default_tolerance(self) -> Self:
        """A soft crystal needs a smaller error in the stress, so by default the structure's error counts."""
        limits = self.preset.tolerances
        targeted = self.model_fields_set & {"force_error", "stress_error_gpa", "tolerance", "max_seconds"}
        if not limits or targeted:
            return self
        tolerance = DefaultTolerance(lattice_percent=limits[0], positions_angstrom=limits[1])
        return self.model_copy(update={"tolerance": tolerance})

    def as_given(self) -> dict[str, Any]:
        """For another process. A default tolerance is left out, or it would arrive as the user's own."""
        default = {"tolerance"} if isinstance(self.tolerance, DefaultTolerance) else None
        return self.model_dump(mode="json", exclude_unset=True, exclude=default)
