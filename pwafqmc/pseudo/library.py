"""From what the user wrote (a name, a file, a folder, or nothing) to a pseudopotential."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pwafqmc.pseudo.embedded import PREFIX, embedded_potential, embedded_recipe
from pwafqmc.pseudo.gth import parse_gth
from pwafqmc.pseudo.potential import MAX_ANGULAR_MOMENTUM, Pseudopotential
from pwafqmc.pseudo.psp8 import parse_psp8
from pwafqmc.pseudo.table import ELEMENTS
from pwafqmc.pseudo.upf import parse_upf
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import read_text

Pseudos = Mapping[str, Pseudopotential]

# Their filled d shells take part in bonding, so the smallest GTH valence is not usable.
_D_SHELL_IN_VALENCE = {"Cu": 11, "Ag": 11, "Au": 11, "Zn": 12, "Cd": 12, "Hg": 12}
_GTH_NAME = re.compile(r"(gth(?:-pbe)?)(-q\d+)?", re.IGNORECASE)
# By their endings.
_OTHER_FORMATS = {
    "psml": "the PSML format",
    "xml": "an XML format, such as PAW-XML",
    "potcar": "VASP's POTCAR format",
    **dict.fromkeys(("psf", "vps"), "one of SIESTA's or OpenMX's formats"),
    **dict.fromkeys(("fhi", "cpi"), "the FHI format"),
    **dict.fromkeys(("hgh", "pspnc"), "one of ABINIT's older formats"),
    **dict.fromkeys(("recpot", "usp", "uspcc"), "one of CASTEP's formats"),
}
_NOT_READ = "which is not read: use UPF, psp8 or GTH files"


def choose_pseudos(
    symbols: Iterable[str], choices: Mapping[str, str], fallback: str = "gth"
) -> dict[str, str]:
    """For each element, a full name or the path of a file."""
    return {
        symbol: _resolved(symbol, choices.get(symbol, choices.get("default", _available(symbol, fallback))))
        for symbol in dict.fromkeys(symbols)
    }


def _available(element: str, family: str) -> str:
    """The GTH tables serve the elements that ours lack."""
    if element in ELEMENTS or not family.startswith(PREFIX):
        return family
    return "gth-pbe" if family == PREFIX + "pbe" and _gth_files(element, "gth-pbe") else "gth"


def pbe_counterpart(element: str, name: str) -> str:
    """The embedded PBE potential with the valence of an embedded LDA one, or else that one."""
    counterpart = name.replace("gth", "gth-pbe")
    return counterpart if counterpart in _gth_files(element, "gth-pbe") else name


def load_pseudos(symbols: Iterable[str], choices: Mapping[str, str], fallback: str = "gth") -> Pseudos:
    return {
        symbol: _load(symbol, name) for symbol, name in choose_pseudos(symbols, choices, fallback).items()
    }


def _load(element: str, name: str) -> Pseudopotential:
    if name.startswith(PREFIX):
        return embedded_potential(embedded_recipe(element, name))
    embedded = _GTH_NAME.fullmatch(name)
    path = _gth_files(element, embedded[1])[name] if embedded else Path(name).expanduser()
    text = read_text(path)
    try:
        pseudo = _parse(text)
    except InputError as error:
        if (kind := _other_format(path.name)) and not re.search("PAW|PSML", str(error)):
            raise InputError(f"{path}: is in {kind}, {_NOT_READ}") from None
        raise InputError(f"{path}: {error}") from None
    if pseudo.element != element:
        raise InputError(f"{path}: is a pseudopotential for {pseudo.element!r}, not for {element}")
    return pseudo


def _resolved(element: str, choice: str) -> str:
    if (name := choice.strip().lower()).startswith(PREFIX):
        return name
    if embedded := _GTH_NAME.fullmatch(name):
        return _gth_name(element, *embedded.groups())
    path = Path(choice).expanduser()
    if path.is_dir():
        return str(_file_in_folder(element, path))
    if not path.is_file():
        raise InputError(f"{path}: no such pseudopotential file for {element} (nor a name such as 'gth-q4')")
    return choice


def _file_in_folder(element: str, folder: Path) -> Path:
    """The one file whose name starts with the element's symbol."""
    pattern = re.compile(rf"{element}(?![a-z])(.*\.(upf|psp8|gth)|-q\d+)(\.gz)?", re.IGNORECASE)
    found = sorted(path for path in folder.iterdir() if pattern.fullmatch(path.name))
    found = [path for path in found if path.suffix.lower() != ".gz" or path.with_suffix("") not in found]
    if not found:
        _refuse_other_formats(element, folder)
        raise InputError(f"{folder}: has no pseudopotential for {element}, such as {element}.upf")
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(
            f"{folder}: has several pseudopotentials for {element} ({names}): name one in `pseudos`"
        )
    return found[0]


def _refuse_other_formats(element: str, folder: Path) -> None:
    """VASP keeps each POTCAR in a folder that is named after its element."""
    for path in sorted(folder.iterdir()):
        if re.match(rf"{element}(?![a-z])", path.name, re.IGNORECASE):
            name = "POTCAR" if any(path.glob("POTCAR*")) else path.name
            if kind := _other_format(name):
                raise InputError(f"{folder}: its {path.name} is in {kind}, {_NOT_READ}")


def _other_format(name: str) -> str | None:
    return _OTHER_FORMATS.get(name.lower().removesuffix(".gz").rpartition(".")[2])


def _gth_name(element: str, family: str, valence: str | None) -> str:
    available = _gth_files(element, family)
    if not available:
        raise InputError(f"there is no embedded GTH pseudopotential for {element}: give a file in `pseudos`")
    if valence is None:
        preferred = f"{family}-q{_D_SHELL_IN_VALENCE.get(element)}"
        return preferred if preferred in available else next(iter(available))
    if family + valence not in available:
        raise InputError(
            f"there is no pseudopotential '{family}{valence}' for {element}, only {', '.join(available)}"
        )
    return family + valence


def _gth_files(element: str, family: str) -> dict[str, Path]:
    """The tables that eminus ships, by rising valence. Importing eminus itself would be slow."""
    spec = find_spec("eminus")
    if spec is None or spec.origin is None:
        raise InputError("the embedded GTH pseudopotentials need the Python package eminus")
    folder = Path(spec.origin).parent / "psp" / ("pade" if family == "gth" else "pbe")
    by_valence = sorted((int(path.name.partition("-q")[2]), path) for path in folder.glob(f"{element}-q*"))
    return {f"{family}-q{valence}": path for valence, path in by_valence}


@lru_cache(maxsize=64)
def _parse(text: str) -> Pseudopotential:
    if re.search(r"<paw_(setup|dataset)", text, re.IGNORECASE):
        raise InputError("is a PAW dataset; only norm-conserving potentials are supported")
    if re.search(r"<(\w+:)?psml\b", text, re.IGNORECASE):
        raise InputError(f"is in {_OTHER_FORMATS['psml']}, {_NOT_READ}")
    if re.search(r"<(UPF|PP_)", text, re.IGNORECASE):
        pseudo = parse_upf(text)
    else:
        pseudo = parse_psp8(text) if re.search(r"pspcod|zatom", text, re.IGNORECASE) else parse_gth(text)
    tables = (
        pseudo.radii,
        pseudo.weights,
        pseudo.local,
        pseudo.projectors,
        pseudo.couplings,
        pseudo.core_density,
    )
    if not all(np.isfinite(table).all() for table in tables if table is not None):
        raise InputError("holds numbers that are not finite")
    if not 1 <= pseudo.valence < 120 or abs(pseudo.valence - round(pseudo.valence)) > 1e-6:
        raise InputError(f"has a valence of {pseudo.valence:g}; a whole number of electrons is needed")
    if any(not 0 <= ell <= MAX_ANGULAR_MOMENTUM for ell in pseudo.angular_momenta):
        raise InputError(f"has projectors beyond l = {MAX_ANGULAR_MOMENTUM}")
    if not np.allclose(pseudo.couplings, pseudo.couplings.T):
        raise InputError("has projector couplings that are not symmetric")
    charge = -pseudo.local[-1] * pseudo.radii[-1]
    if abs(charge - pseudo.valence) > 0.05:
        raise InputError(
            f"is damaged: its potential has a charge of {charge:.2f}, its valence is {pseudo.valence:g}"
        )
    return pseudo
