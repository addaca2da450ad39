"""From the records of format version 1 to today's, as they are read. The files stay as they are."""

from collections.abc import Callable
from typing import Any

Tree = dict[str, Any]
Upgrade = Callable[[Tree], Tree]

_DECIDED = "pseudos ecut_ry dense_ecut_ry dense_kpts supercell twist twists timestep walkers backprop_time"


def _renamed(old: Tree) -> Tree:
    cores = old.get("core_corrections")
    variants = {} if cores is None else {"core": cores}
    return old | {
        "scheme": old.get("model"),
        "nearby": old.get("extrapolation"),
        "reference": old.get("guide"),
        "variants": variants,
    }


def _scheme(old: Tree) -> Tree:
    more = old.get("extrapolations", {})
    shared = {key: old.get(key) for key in ("pseudos", "group", "magnetism")}
    levels = {"main": old, "primitive": more.get("small"), "high_cutoff": more.get("hard")}
    cell = {
        "factor": more.get("cell_factor", 0.0),
        "pressure_only": (more.get("small") or {}).get("pressure_only", False),
    }
    terms = {
        "afqmc": {},
        "cutoff": {},
        "finite_size": {"ecut_ry": old["dense_ecut_ry"], "points": old["dense_points"]},
        "core": old.get("core") or {},
        "cell_extrapolation": cell,
        "cutoff_extrapolation": {
            "factor": more.get("cutoff_factor", 0.0),
            "density_falloff": more.get("dilution"),
        },
    }
    values = {key: old["settings"][key] for key in _DECIDED.split() if old["settings"].get(key) is not None}
    values["core_correction"] = bool(old.get("core"))
    values |= {f"extrapolate_{key}": bool(more.get(f"{key}_factor")) for key in ("cell", "cutoff")}
    reason = "It is stored with the run, which began before reasons were."
    return {
        "settings": old["settings"],
        "levels": [level | shared | {"role": role} for role, level in levels.items() if level],
        "terms": [values | {"term": name} for name, values in terms.items()],
        "decisions": [{"name": name, "value": value, "reason": reason} for name, value in values.items()],
        "warnings": old.get("notes", []),
    }


def _evaluation(old: Tree) -> Tree:
    names = {"afqmc": "raw"} | {name: f"{name}_correction" for name in ("cutoff", "finite_size", "core")}
    names |= {name: name for name in ("cell_extrapolation", "cutoff_extrapolation")}
    contributions = {name: old[key] for name, key in names.items() if old.get(key) is not None}
    vectors = {
        name: old[key]
        for name, key in (("lda", "lda"), ("core", "core_correction"))
        if old.get(key) is not None
    }
    reference = sum(vectors.values()) if vectors else None
    # Only each walk's difference from KZK and the twists' mean gain were stored, and only those are used.
    for number, difference in enumerate(() if old.get("excesses") is None else old["excesses"]):
        vectors |= {
            f"afqmc-{number}": difference,
            f"kzk-{number}": 0 * difference,
            f"gain-{number}": old["cutoff_correction"],
        }
    return old | {"contributions": contributions, "vectors": vectors, "reference": reference}


# By the name of the class that is read.
UPGRADES: dict[str, Upgrade] = {"Scheme": _scheme, "Evaluation": _evaluation}
UPGRADES |= dict.fromkeys(
    ("Setup", "Task", "Measurement", "ReferenceMinimum", "StudySetup", "PhasePath"), _renamed
)
