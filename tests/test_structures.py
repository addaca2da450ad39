import json

import ase.io
import gemmi
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.formula import Formula
from ase.spacegroup import crystal as ase_crystal

from pwafqmc import InputError, read_structure
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import find_space_group
from tests.cases import SHARED, shared

_EXPECTED = SHARED / "cif/expected.json"
REAL_FILES = json.loads(_EXPECTED.read_text()) if _EXPECTED.exists() else {"expected.json": {}}
CAUSES = {
    "partial": "partial occupancy",
    "sites": "declared formula",
    "atoms": "overlap",
    "hydrogen": "hydrogen",
}


def cif(
    sites="Si1 0 0 0",
    symmetry="_symmetry_space_group_name_H-M 'F d -3 m :1'",
    cell=(5.431,) * 3 + (90,) * 3,
    extra="",
):
    names = [*(f"length_{axis}" for axis in "abc"), "angle_alpha", "angle_beta", "angle_gamma"]
    lattice = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, cell, strict=True))
    columns = "".join(f"_atom_site_{name}\n" for name in ("label", "fract_x", "fract_y", "fract_z"))
    return f"data_test\n{extra}\n{lattice}{symmetry}\nloop_\n{columns}{sites}\n"


def operations(triplets):
    return "loop_\n_symmetry_equiv_pos_as_xyz\n" + "\n".join(f"'{triplet}'" for triplet in triplets)


def named(name):
    return f"_symmetry_space_group_name_H-M '{name}'"


def read(tmp_path, content, name="crystal.cif"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return read_structure(tmp_path / name)


def identity(atoms):
    group = find_space_group(Crystal.from_atoms(atoms), 2e-3).number
    return Formula(atoms.get_chemical_formula()).count(), round(atoms.get_volume(), 2), group


DIAMOND = identity(bulk("Si", a=5.431))
DIAMOND_OPERATIONS = [operation.triplet() for operation in gemmi.SpaceGroup("F d -3 m:1").operations()]


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(name):
    path, expected = shared(f"cif/{name}"), REAL_FILES[name]
    if "refuse" in expected:
        with pytest.raises(InputError, match=CAUSES[expected["refuse"].split()[0]]) as refusal:
            read_structure(path)
        assert name in str(refusal.value)
        return
    atoms = read_structure(path)
    assert len(atoms) == expected["primitive_atoms"]
    assert atoms.symbols.formula.reduce()[0].count() == Formula(expected["formula"]).count()
    assert atoms.get_volume() / len(atoms) == pytest.approx(expected["volume_per_atom"], abs=1e-3)
    assert identity(atoms)[2] == expected["spacegroup"]


FORMS_OF_DIAMOND = {
    "utf-16": cif().encode("utf-16"),
    "latin-1 and CR": cif(extra="_publ_section_title 'Légende'").replace("\n", "\r").encode("latin-1"),
    "capitals": cif(extra="_chemical_formula_sum SI").upper(),
    "lower case": cif(extra="_chemical_formula_sum si").lower(),
    "no header": cif().replace("data_test", ""),
    "dotted tags": cif().replace("_cell_", "_cell.").replace("_atom_site_", "_atom_site."),
    "oxidation state and uncertainty": cif("Si4+ 0.0000(1) 0 0"),
    "old name": cif(symmetry=named("Fd3m S")),
    "ICSD origin": cif("Si .125 .125 .125", named("F d -3 m Z")),
    "origin in words": cif("Si 1/8 1/8 1/8", named("Fd-3m (origin choice 2)")),
    "origin code": cif("Si .125 .125 .125", named("Fd-3m") + "\n_space_group_IT_coordinate_system_code 2"),
    "origin 2 from Z": cif(
        "Si .125 .125 .125", named("Fd-3m"), extra="_chemical_formula_sum Si\n_cell_formula_units_Z 8"
    ),
    "origin 1 from distances": cif(symmetry="_space_group_IT_number 227"),
    "origin 2 from distances": cif("Si .125 .125 .125", named("Fd-3m")),
    "Hall symbol": cif(symmetry="_space_group_name_Hall 'F 4d 2 3 -1d'"),
    "decimal operations": cif(
        symmetry=operations(
            t.replace("1/4", ".25").replace("1/2", "0.500").upper() for t in DIAMOND_OPERATIONS
        )
    ),
    "repeated operations": cif(symmetry=operations(DIAMOND_OPERATIONS * 2)),
    "redundant sites": cif("Si1 0 0 0\nSi2 .25 .25 .25\nSi3 1 1 -1"),
    "repeated tag": cif(extra="_cell_length_a 5.4310(2)"),
    "publication block": "data_global\n_journal_year 1999\n" + cif(),
    "the same block twice": cif() + cif(),
}


@pytest.mark.parametrize("form", FORMS_OF_DIAMOND)
def test_forms_of_one_crystal(form, tmp_path):
    assert identity(read(tmp_path, FORMS_OF_DIAMOND[form])) == DIAMOND


REFUSALS = {
    "is empty": "",
    "not a text file": b"\x89PNG\0\0",
    "not valid CIF": cif("Si1 0 0"),
    "no atoms": "data_x\n_cell_length_a 4\n",
    "_cell_length_a is missing": cif().replace("_cell_length_a", "_other"),
    "not a number: '5,431'": cif(cell=("5,431", 5, 5, 90, 90, 90)),
    "enclose no volume": cif(cell=(5, 5, 5, 120, 120, 120)),
    "do not fit its symmetry": cif(cell=(5, 5, 6, 90, 90, 90)),
    "more than once": cif(extra="_cell_length_a 5.5"),
    "holds 2 structures": cif() + cif("C1 0 0 0").replace("data_test", "data_other"),
    "do not form a group": cif(symmetry=operations(DIAMOND_OPERATIONS[:-1])),
    "cannot be read: 'x,y'": cif(symmetry=operations(["x,y"])),
    "complete the list": cif("Na 0 0 0\nCl .5 .5 .5", named("F m -3 m") + "\n" + operations(["x,y,z"])),
    "unknown space group": cif(symmetry=named("Q 9")),
    "also number 225": cif(extra="_space_group_IT_number 225"),
    "two origin choices": cif(symmetry=named("Fd-3m"), cell=(7, 7, 7, 90, 90, 90)),
    "Z = 8": cif(
        "Si .125 .125 .125",
        cell=(7, 7, 7, 90, 90, 90),
        extra="_chemical_formula_sum Si\n_cell_formula_units_Z 8",
    ),
    "declared formula is Si C": cif(extra="_chemical_formula_sum 'Si C'"),
    "names no element": cif("Wat1 0 0 0"),
    "overlap": cif("Si1 0 0 0\nSi2 .15 0 0", named("P 1")),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_file_and_the_cause(cause, tmp_path):
    with pytest.raises(InputError, match=f"crystal.cif: .*{cause}"):
        read(tmp_path, REFUSALS[cause])


@pytest.mark.parametrize("decimals", [2, 3, 4])
def test_rounded_thirds(decimals, tmp_path):
    third, two_thirds = round(1 / 3, decimals), round(2 / 3, decimals)
    atoms = read(
        tmp_path, cif(f"Cs {third} {two_thirds} 0.25", named("P 63/m m c"), (6.0, 6.0, 9.8, 90, 90, 120))
    )
    assert identity(atoms) == identity(bulk("Cs", "hcp", a=6.0, c=9.8))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("POSCAR", "vasp"),
        ("a b.vasp", "vasp"),
        ("x.1.extxyz", "extxyz"),
        ("é[1].xyz", "extxyz"),
        ("si.scf.in", "espresso-in"),
        ("SI.CIF", "cif"),
    ],
)
def test_other_formats(name, kind, tmp_path):
    options = {"pseudopotentials": {"Si": "Si.upf"}} if kind == "espresso-in" else {}
    ase.io.write(tmp_path / name, bulk("Si", a=5.431, cubic=True), format=kind, **options)
    text = (tmp_path / name).read_text()
    assert identity(read(tmp_path, "\ufeff" + text.replace("\n", "\r\n"), name)) == DIAMOND
    with pytest.raises(InputError):
        read(tmp_path, text[: len(text) // 3], name)


def test_a_primitive_cell_keeps_its_vectors(tmp_path):
    atoms = Atoms(
        "SiC",
        cell=[[0, 2.2, 2.2], [2.2, 0, 2.2], [4.4, 2.2, 2.2]],
        positions=[[0, 0, 0], [1.1] * 3],
        pbc=True,
    )
    ase.io.write(tmp_path / "POSCAR", atoms)
    np.testing.assert_allclose(read_structure(tmp_path / "POSCAR").cell, atoms.cell, atol=1e-10)


@pytest.mark.parametrize("seed", range(25))
def test_a_random_crystal_reads_back_the_same_in_every_setting(seed, tmp_path):
    """ASE's own tables expand the sites, so the expected crystal does not come from gemmi."""
    rng = np.random.default_rng(seed)
    number = int(
        rng.choice([rng.integers(1, 195), rng.choice([48, 59, 70, 85, 88, 129, 141, 146, 148, 166, 201])])
    )
    group, (a, b, c) = gemmi.find_spacegroup_by_number(number), rng.uniform(9, 13, 3).round(3)
    cell = {
        "triclinic": (a, b, c, 81, 99, 104),
        "monoclinic": (a, b, c, 90, 104, 90),
        "orthorhombic": (a, b, c, 90, 90, 90),
        "tetragonal": (a, a, c, 90, 90, 90),
        "cubic": (a, a, a, 90, 90, 90),
    }.get(group.crystal_system_str(), (a, a, c, 90, 90, 120))
    while True:
        sites = rng.random((2, 3)).round(5)
        atoms = ase_crystal(["H", "O"], sites, spacegroup=number, cellpar=cell)
        general = len(atoms) == 2 * len(list(group.operations()))
        if general and np.sort(atoms.get_all_distances(mic=True), axis=1)[:, 1].min() > 0.8:
            break

    def rows(symbols, positions):
        return "\n".join(
            f"{s}{i} {x:.8f} {y:.8f} {z:.8f}"
            for i, (s, (x, y, z)) in enumerate(zip(symbols, positions, strict=True))
        )

    shifted = atoms.get_scaled_positions() + rng.random(3)
    expected = identity(read(tmp_path, cif(rows(atoms.symbols, shifted), "", cell)))
    forms = [
        cif(rows("HO", sites), words, cell)
        for words in (named(group.xhm()), f"_space_group_name_Hall '{group.hall}'")
    ]
    # Every tabulated setting of the group: other axes, cells and origins.
    for other in (entry for entry in gemmi.spacegroup_table_itb() if entry.number == number):
        change = other.basisop * group.basisop.inverse()
        vectors = np.linalg.inv(np.array(change.rot) / change.DEN).T @ atoms.cell.array
        moved, parameters = (
            [change.apply_to_xyz(list(site)) for site in sites],
            Atoms(cell=vectors).cell.cellpar(),
        )
        forms += [
            cif(rows("HO", moved), words, parameters)
            for words in (named(other.xhm()), operations(o.triplet() for o in other.operations()))
        ]
    assert expected[1] == pytest.approx(atoms.get_volume() * sum(expected[0].values()) / len(atoms), abs=0.01)
    assert [identity(read(tmp_path, form)) for form in forms] == [expected] * len(forms)


@pytest.mark.parametrize("returns_none", ["true", "false"])
def test_spglib_fails_in_our_words_whether_or_not_phonopy_has_made_it_raise(returns_none, monkeypatch):
    monkeypatch.setenv("SPGLIB_OLD_ERROR_HANDLING", returns_none)
    with pytest.raises(InputError, match="cannot determine the symmetry"):
        find_space_group(Crystal(("H", "H"), 5 * np.eye(3), np.zeros((2, 3))))
