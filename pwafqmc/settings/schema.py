"""Every setting, with its unit and default: the calculators' arguments and the config keys."""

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


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    ecut_ry: Positive | None = None  # None: from the pseudopotentials
    pseudos: dict[str, str] = {}  # element or "default" -> name, file or folder
    # For each atom or element, or 0 for none. None: the structure's.
    magmoms: Annotated[list[Moment] | dict[str, Moment] | Literal[0] | None, BeforeValidator(of_elements)] = (
        None
    )
    threads: Count | None = None  # None: all the cores that the job has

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
    xc: Annotated[Literal["lda", "kzk", "pbe", "pbesol", "r2scan"], Word] = "lda"
    kpts: Points = None  # any of ASE's forms; None: a grid that converges an insulator
    smearing_ry: Annotated[Positive, Field(ge=1e-3, le=0.1)] | None = None  # Gaussian, of a metal
    total_magmom: Number | None = None  # None: free
    drop_core_correction: bool = False


class AFQMCSettings(Settings):
    defaults: Annotated[Count, Field(le=NEWEST_DEFAULTS)] | None = None  # None: the newest, or a stored run's
    quality: Annotated[Literal["quick", "standard", "accurate"], Word] = "standard"
    supercell: Supercell = None
    # In reciprocal-lattice units. None: the Baldereschi point.
    twist: Annotated[tuple[float, float, float] | None, AfterValidator(not_a_grid)] = None
    twists: Points = None  # a set to average over, in any of ASE's forms for k-points
    twist_images: bool | None = None  # None: unless `twist` is given
    base: Annotated[Literal["rpa", "kzk"], Word] | None = None  # None: RPA wherever it serves
    extrapolate_cell: Extent = None  # None: in an insulator, as the quality has it
    extrapolate_cutoff: Extent = None
    dense_ecut_ry: Positive | None = None
    dense_kpts: Points = None
    drop_core_correction: bool = False
    core_correction: bool | None = None  # None: for the elements on an embedded soft potential
    core_xc: Annotated[Literal["r2scan", "pbe", "pbesol"], Word] = "r2scan"
    deep_core: bool | None = None  # None: at `quality: accurate`
    core_ecut_ry: Positive | None = None  # None: from the accurate potentials
    core_kpts: Points = None
    force_error: Positive | None  # eV/Angstrom; this and the next default to the quality's
    stress_error_gpa: Positive | None
    walkers: Annotated[Count, Field(ge=8, le=1_000_000)] | None = None  # None: by the quality and the cell
    max_seconds: Positive | None = None  # of the walks at one geometry
    seed: Annotated[int, Field(ge=0)] | None = None  # None: a new one
    raw: bool = False
    trial_u_ev: Annotated[Number, Field(ge=0, le=20)] | None = None  # None: as needed
    timestep: Annotated[Positive, Field(ge=1e-4, le=1)] | None = None  # 1/Ha; None: from the cutoff
    estimator: Annotated[Literal["auto", "slopes", "corrected", "backprop"], Word] = "auto"
    backprop_time: Annotated[Positive, Field(le=20)] | None = None  # 1/Ha; None: by what is waited for
    path_restoration: Annotated[Literal["none", "partial", "full"], Word] = "none"
    memory_gb: Positive | None = None  # that one process may use; None: what this machine has

    @property
    def preset(self) -> Preset:
        return preset_of(self.quality, self.defaults)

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


class RelaxSettings(AFQMCSettings):
    optimizer: Annotated[Literal["fssd", "surrogate"], Word] = "fssd"
    tolerance: Tolerance | None = None  # None: the two error targets
    start: Annotated[Literal["dft", "input"], Word] | None = None  # None: DFT's minimum, unless raw
    relax: Annotated[Literal["all", "atoms", "cell", "none"], Word] = "all"
    pressure_gpa: Annotated[Pressure | Pressures, AfterValidator(distinct)] = 0.0
    temperature_k: Annotated[Number, Field(ge=0, le=100_000)] | None = None  # None: a static lattice
    hold: Annotated[list[CellParameter] | None, BeforeValidator(as_list)] = None  # None: any vacuum
    symmetry: bool = True
    stages: Annotated[Count, Field(le=6)] = 2
    step_size: Positive | None = None  # Angstrom, in the first stage; None: from the degrees of freedom
    averaging_steps: Annotated[Count, Field(ge=2)] = 8  # the fewest that a stage averages
    max_steps: Annotated[Count, Field(le=9999)] = 100
    ranks: Count = 1  # MPI processes that share each walk
    checkpoint_seconds: Positive = 300.0
    max_job_minutes: Count = 1440  # the longest that a job asks a queue for
    phonon_supercell: Supercell = None  # of the DFT force constants; None: at least 16 atoms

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
        tolerance = Tolerance(lattice_percent=limits[0], positions_angstrom=limits[1])
        return self.model_copy(update={"tolerance": tolerance})
