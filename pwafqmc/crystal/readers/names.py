"""Which kind of structure file a name stands for."""

from pathlib import Path

_BY_SUFFIX = {".cif": "cif", ".vasp": "vasp", ".poscar": "vasp", ".xyz": "extxyz", ".extxyz": "extxyz"}
_BY_SUFFIX |= {".pwi": "espresso-in", ".in": "espresso-in"}


def format_of(path: Path) -> str | None:
    """By ASE's names for formats."""
    by_name = "vasp" if any(word in path.name.upper() for word in ("POSCAR", "CONTCAR")) else None
    return _BY_SUFFIX.get(path.suffix.lower(), by_name)
