"""Which kind of structure file a name stands for. A program's output is also known by how it starts."""

import gzip
import re
import zlib
from pathlib import Path
from typing import NamedTuple


class Output(NamedTuple):
    title: str
    name: str  # patterns of the file's name, and of something near its start
    start: str


_BY_SUFFIX = {".cif": "cif", ".mcif": "cif", ".vasp": "vasp", ".poscar": "vasp", ".traj": "traj"}
_BY_SUFFIX |= {".xyz": "extxyz", ".extxyz": "extxyz", ".pwi": "espresso-in", ".in": "espresso-in"}
# Endings such as .out, .xml and .json say too little: a job's log must not be taken for a structure.
OUTPUTS = {
    "vasp-xdatcar": Output("an XDATCAR", "XDATCAR", r"(?m)^ *Direct +configuration="),
    "vasp-out": Output("an OUTCAR", "OUTCAR", r"\A\s*vasp\.\d(?s:.*)POTCAR:"),
    "vasp-xml": Output("a vasprun.xml", r"vasprun.*\.xml", "<modeling>"),
    "espresso-out": Output("an output of pw.x", r"\.pwo$", r"Program PWSCF\s+v"),
    "db": Output("an ASE database", r"(?<!^thumbs)\.db$", ""),
    "json": Output("an ASE database", "", r'\A\s*\{\s*"\d+":\s*\{(?s:.*)"numbers"'),
    "aims-output": Output("an output of FHI-aims", "", "Invoking FHI-aims"),
    "castep-castep": Output("an output of CASTEP", r"\.castep$", ""),
    "castep-geom": Output("a trajectory of CASTEP", r"\.geom$", ""),
    "castep-md": Output("a trajectory of CASTEP", "", r"END header(?s:.*)<-- h"),
    "gpaw-out": Output("an output of GPAW", "", "  ___ ___ ___ _ _ _"),
    "lammps-dump-text": Output("a LAMMPS dump", r"\.lammpstrj$", "(?m)^ITEM: TIMESTEP"),
    "xsf": Output("an XSF file", r"\.a?xsf$", ""),
}
_START_BYTES = 50_000


def unzipped(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def format_of(path: Path) -> str | None:
    """By ASE's names for formats."""
    name = unzipped(path).name
    by_name = "vasp" if re.search("POSCAR|CONTCAR", name, re.IGNORECASE) else None
    if plain := _BY_SUFFIX.get(unzipped(path).suffix.lower(), by_name):
        return plain
    for kind, output in OUTPUTS.items():
        if output.name and re.search(output.name, name, re.IGNORECASE):
            return kind
    return _by_start(path)


def _by_start(path: Path) -> str | None:
    try:
        if not path.is_file():
            return None
        with (open if unzipped(path) == path else gzip.open)(path, "rb") as file:
            data = file.read(_START_BYTES)
    except (OSError, EOFError, zlib.error):
        return None
    # Without its zeros and its byte-order mark, UTF-16 reads as ASCII.
    start = data.replace(b"\0", b"").decode("ascii", "ignore")
    found = (kind for kind, output in OUTPUTS.items() if output.start and re.search(output.start, start))
    return next(found, None)


def name_of(path: Path, siblings: list[Path]) -> str:
    """Without its ending. That stays where it alone tells two files apart, as in POSCAR.Si and POSCAR.MgO."""
    plain = unzipped(path)
    alike = [other for other in siblings if unzipped(other).stem.casefold() == plain.stem.casefold()]
    return plain.name if len(alike) > 1 and plain.suffix.lower() not in _BY_SUFFIX else plain.stem
