"""Which kind of structure file a name stands for."""

from pathlib import Path

_BY_SUFFIX = {".cif": "cif", ".mcif": "cif", ".vasp": "vasp", ".poscar": "vasp", ".traj": "traj"}
_BY_SUFFIX |= {".xyz": "extxyz", ".extxyz": "extxyz", ".pwi": "espresso-in", ".in": "espresso-in"}


def unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def format_of(path: Path) -> str | None:
    """By ASE's names for formats."""
    by_name = "vasp" if any(word in path.name.upper() for word in ("POSCAR", "CONTCAR")) else None
    return _BY_SUFFIX.get(unzipped(path).suffix.lower(), by_name)


def name_of(path: Path, siblings: list[Path]) -> str:
    """Without its ending. That stays where it alone tells two files apart, as in POSCAR.Si and POSCAR.MgO."""
    plain = unzipped(path)
    alike = [other for other in siblings if unzipped(other).stem.casefold() == plain.stem.casefold()]
    return plain.name if len(alike) > 1 and plain.suffix.lower() not in _BY_SUFFIX else plain.stem
