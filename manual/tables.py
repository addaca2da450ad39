"""Write the tables of docs/settings.md from the settings and their presets: `python -m manual.tables`."""

import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from pydantic.fields import FieldInfo

from pwafqmc.settings.presets import QUALITIES, Preset
from pwafqmc.settings.schema import AFQMCSettings, DFTSettings, RelaxSettings, Settings

PAGE = Path(__file__).parents[1] / "docs/settings.md"


def _length_tolerances(preset: Preset) -> str:
    if not preset.tolerances:
        return "none"
    return " to ".join(f"{each:g}" for each in (preset.tightest_percent, preset.tolerances[0]) if each)


_OF_A_QUALITY: dict[str, Callable[[Preset], Any]] = {
    "Kinetic energy that `ecut_ry` cuts from the free atoms, in Ha per electron": lambda p: p.walk_tolerance,
    "The same for `dense_ecut_ry`": lambda p: p.dense_tolerance,
    "Spacing of `dense_kpts`, in 1/Bohr": lambda p: p.kpoint_spacing,
    "Width of the simulation cell, in atomic spacings": lambda p: p.cell_width or "any",
    "Corrections to an infinite cell and cutoff": lambda p: bool(p.cell_width),
    "`deep_core`": lambda p: p.deep_core,
    "Twists of a metal": lambda p: p.metal_twists,
    "`tolerance` of lengths, in per cent": _length_tolerances,
    "`tolerance` of positions, in Å": lambda p: p.tolerances[1] if p.tolerances else "none",
    "`force_error`, in eV/Å": lambda p: p.force_error,
    "`stress_error_gpa`": lambda p: p.stress_error_gpa,
    "`walkers`, at most": lambda p: p.walkers,
}


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [f"| {' | '.join(row)} |\n" for row in (header, *rows)]
    return "".join([lines[0], "|---" * len(header) + "|\n", *lines[1:]])


def _row(name: str, field: FieldInfo) -> list[str]:
    if not field.description or not isinstance(field.json_schema_extra, dict):
        raise ValueError(f"the setting {name!r} has no description in pwafqmc/settings/schema.py")
    default = field.json_schema_extra["in_effect"] or f"`{_shown(field.default)}`"
    return [f"`{name}`", str(default), field.description.replace(f"({PAGE.name}#", "(#")]


def _settings(kind: type[Settings], beyond: type[Settings] | None = None) -> str:
    inherited = beyond.model_fields if beyond else {}
    rows = (_row(name, field) for name, field in kind.model_fields.items() if name not in inherited)
    return _table(["Key", "Default", "Meaning"], rows)


def with_current_tables(page: str) -> str:
    """Each table follows a comment that names it."""
    qualities = ([label, *map(_shown, map(of, QUALITIES.values()))] for label, of in _OF_A_QUALITY.items())
    tables = {
        "afqmc": _settings(AFQMCSettings),
        "relaxation": _settings(RelaxSettings, beyond=AFQMCSettings),
        "dft": _settings(DFTSettings, beyond=Settings),
        "quality": _table(["`quality`", *(f"`{name}`" for name in QUALITIES)], qualities),
    }
    for name, table in tables.items():
        comment = f"<!-- python -m manual.tables: {name} -->\n\n"
        before, found, after = page.partition(comment)
        if not found:
            raise ValueError(f"{PAGE.name} lacks the comment {comment.strip()}")
        page = before + comment + table + re.sub(r"\A(\|.*\n)*", "", after)
    return page


if __name__ == "__main__":
    PAGE.write_text(with_current_tables(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
