"""An input of Quantum ESPRESSO's pw.x."""

import re

import numpy as np
from ase import Atoms
from ase.constraints import FixCartesian
from ase.data import atomic_masses, atomic_numbers

from pwafqmc.crystal.cell import MOST_ATOMS
from pwafqmc.crystal.readers.bravais import bravais_vectors
from pwafqmc.crystal.readers.magnetization import starting_moments
from pwafqmc.crystal.readers.namelists import Input
from pwafqmc.crystal.readers.numbers import arithmetic, is_number, number
from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError
from pwafqmc.support.units import BOHR_IN_ANGSTROM

_SWITCHES = "lda_plus_u tefield lelfield gate lfcp lgcscf trism lspinorb".split()  # noqa: SIM905
# With the values that change nothing.
_CHOICES = {
    "cell_dofree": ("all", "ibrav"),
    "assume_isolated": ("none",),
    "constrained_magnetization": ("none",),
}
_ADVICE = {"cell_dofree": "set `hold`", "calculation": "set `relax: atoms` to hold the cell"}


def parse_espresso(text: str, notes: list[str]) -> Atoms:
    given = Input(text)
    if "system" not in given.namelists:
        raise InputError("is no input of pw.x: it has no &system namelist")
    if given.real("tot_charge"):
        raise InputError(
            f"is a charged cell (tot_charge = {given.real('tot_charge'):g}); a neutral one is needed"
        )
    if "ATOMIC_POSITIONS" not in given.cards:
        raise InputError("has no ATOMIC_POSITIONS")
    unit, rows = given.cards["ATOMIC_POSITIONS"]
    if unit == "crystal_sg" or given.real("space_group"):
        raise InputError("gives Wyckoff positions (crystal_sg): list every atom, or use a CIF")
    (cell, alat), rows = _cell(given), _counted(rows, given.whole("nat"))
    units: dict[str, Array | float] = {
        "crystal": cell,
        "alat": alat,
        "bohr": BOHR_IN_ANGSTROM,
        "angstrom": 1.0,
    }
    unit = unit or ("bohr" if "cp" in given.values.get("calculation", "") else "alat")
    if unit not in units:
        raise InputError(f"ATOMIC_POSITIONS has an unknown unit: {unit[:40]!r}")
    species = _species(given, notes)
    for label, *_ in rows:
        if label.lower() not in species:
            raise InputError(f"the atom {label[:40]!r} is not among the ATOMIC_SPECIES")
    kinds, symbols = zip(*(species[label.lower()] for label, *_ in rows), strict=True)
    values = np.array(
        [[arithmetic(word, f"a coordinate of {row[0][:40]}") for word in row[1:4]] for row in rows]
    )
    atoms = Atoms(symbols, np.dot(values, units[unit]), cell=cell, pbc=True)
    held = [_held(row) for row in rows]
    atoms.set_constraint([FixCartesian(atom, mask) for atom, mask in enumerate(held) if any(mask)])
    atoms.set_initial_magnetic_moments(starting_moments(given, kinds, symbols, notes))
    notes += _unused(given)
    return atoms


def _cell(given: Input) -> tuple[Array, float]:
    """With the unit alat, both in Angstrom."""
    ibrav, card, a = given.whole("ibrav"), given.cards.get("CELL_PARAMETERS"), given.real("a")
    celldm = [given.real(f"celldm({n})") for n in range(1, 7)]
    alat = a or celldm[0] * BOHR_IN_ANGSTROM
    if alat < 0 or (a and celldm[0]):
        raise InputError("needs one positive lattice constant: celldm(1) or A")
    if ibrav:
        if card or not alat:
            raise InputError(f"ibrav = {ibrav} needs celldm(1) or A, and no CELL_PARAMETERS")
        if a:
            cosines = given.real("cosbc"), given.real("cosac"), given.real("cosab")
            return alat * bravais_vectors(ibrav, given.real("b") / a, given.real("c") / a, cosines), alat
        cosines = celldm[3], celldm[4], celldm[5 if ibrav == 14 else 3]
        return alat * bravais_vectors(ibrav, celldm[1], celldm[2], cosines), alat
    if not card or len(card.rows) < 3 or min(map(len, card.rows[:3])) < 3:
        raise InputError("ibrav = 0 needs CELL_PARAMETERS with three vectors")
    vectors = np.array(
        [[number(word, "an entry of CELL_PARAMETERS") for word in row[:3]] for row in card.rows[:3]]
    )
    # As pw.x prints it after a relaxation: (alat= 10.2).
    if printed := re.fullmatch(r"alat\s*=\s*(\S+)", card.option):
        stated = number(printed[1], "alat") * BOHR_IN_ANGSTROM
        if alat and abs(stated - alat) > 1e-4 * alat:
            raise InputError("CELL_PARAMETERS states another alat than &system does")
        alat = alat or stated
    unit = {"bohr": BOHR_IN_ANGSTROM, "angstrom": 1.0}.get(card.option)
    if unit and alat:
        raise InputError(
            f"gives the lattice constant twice: in &system, and by CELL_PARAMETERS in {card.option}"
        )
    if not unit and not (printed or card.option in ("alat", "", "cubic", "hexagonal")):
        raise InputError(f"CELL_PARAMETERS has an unknown unit: {card.option[:40]!r}")
    if card.option == "alat" and not alat:
        raise InputError("CELL_PARAMETERS in alat needs celldm(1) or A")
    cell = vectors * (unit or alat or BOHR_IN_ANGSTROM)
    return cell, alat or float(np.linalg.norm(cell[0]))


def _counted(rows: list[list[str]], count: int) -> list[list[str]]:
    # Text may follow the last card.
    listed = next(
        (n for n, row in enumerate(rows) if len(row) < 4 or not re.match(r"[-+(.\d]", row[1])), len(rows)
    )
    if listed != count or not count:
        raise InputError(f"nat disagrees with the positions: it is {count}, and {listed} lines hold an atom")
    if count > MOST_ATOMS:
        raise InputError(f"the cell has {count} atoms; the limit is {MOST_ATOMS}")
    return rows[:count]


def _held(row: list[str]) -> list[bool]:
    flags = row[4:7] if len(row) > 4 and is_number(row[4]) else ["1"] * 3
    if len(flags) < 3 or set(flags) - {"0", "1"}:
        raise InputError(f"if_pos of {row[0][:40]} needs three flags, 0 or 1")
    return [flag == "0" for flag in flags]


def _species(given: Input, notes: list[str]) -> dict[str, tuple[int, str]]:
    """For each label, its number and its element."""
    if "ATOMIC_SPECIES" not in given.cards:
        raise InputError("has no ATOMIC_SPECIES")
    rows = given.cards["ATOMIC_SPECIES"].rows[: given.whole("ntyp")]
    if len({row[0].lower() for row in rows}) < len(rows):
        raise InputError("ATOMIC_SPECIES has a label twice")
    return {
        row[0].lower(): (kind, _element(*[*row, "", ""][:3], notes=notes)) for kind, row in enumerate(rows, 1)
    }


def _element(label: str, mass: str, potential: str, *, notes: list[str]) -> str:
    """To pw.x a label is only a name: Os may be a surface oxygen. The potential and the mass decide."""
    letters = re.split("[^A-Za-z]", label)[0]
    spelt = [word for word in (letters[:2].capitalize(), letters[:1].upper()) if atomic_numbers.get(word)]
    named = re.split("[^A-Za-z]", potential.rpartition("/")[2])[0].capitalize()
    if named in spelt:
        return named

    def weighs_as(element: str) -> bool:
        return (
            is_number(mass)
            and abs(number(mass, "a mass") / atomic_masses[atomic_numbers[element]] - 1) < 0.03
        )

    if weighed := [element for element in spelt if weighs_as(element)]:
        return weighed[0]
    if atomic_numbers.get(named) and (weighs_as(named) or not spelt):
        notes.append(f"the species {label[:40]} is taken for {named}, after its potential")
        return named
    if not spelt or atomic_numbers.get(named):
        raise InputError(
            f"the species {label[:40]!r} names no element, or another than its potential {potential[:60]!r}"
        )
    return spelt[0]


def _unused(given: Input) -> list[str]:
    names = [key for key in _SWITCHES if given.is_true(key)] + ["press"] * bool(given.real("press"))
    names += [key for key, plain in _CHOICES.items() if given.values.get(key, plain[0]).lower() not in plain]
    names += ["calculation"] * (given.values.get("calculation", "").lower() == "relax")
    settings = [
        f"{key} = {given.values[key][:40]} is not used" + f"; {_ADVICE.get(key)}" * (key in _ADVICE)
        for key in names
    ]
    cards = ("CONSTRAINTS", "ATOMIC_FORCES", "HUBBARD", "OCCUPATIONS", "SOLVENTS")
    return settings + [f"the card {name} is not used" for name in cards if name in given.cards]
