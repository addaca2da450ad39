"""POSCARs, Quantum ESPRESSO inputs, extended XYZ and magnetic CIFs."""

import gzip
import json
import os
import re

import numpy as np
import pytest
from ase.build import bulk
from ase.constraints import FixCartesian, FixScaled
from ase.formula import Formula
from ase.geometry import cellpar_to_cell

from pwafqmc import AFQMC, DFT, InputError, read_structure
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.constraints import free_directions
from pwafqmc.crystal.readers.bravais import bravais_vectors
from pwafqmc.crystal.reading import read_file
from pwafqmc.crystal.symmetry import find_space_group
from pwafqmc.pseudo.library import _gth_files, load_pseudos
from tests.cases import SHARED, shared
from tests.spellings import FORMATS, random_crystal
from tests.test_structures import cif, read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

_EXPECTED = SHARED / "structures/expected.json"
REAL_FILES = json.loads(_EXPECTED.read_text()) if _EXPECTED.exists() else {"expected.json": {}}
FCC = "0 .5 .5\n.5 0 .5\n.5 .5 0\n"
SPECIES = "ATOMIC_SPECIES\nSi 28.086 Si.upf\n"


def vasp4(title, counts="1 1", rest="Direct\n0 0 0\n.25 .25 .25\n"):
    return f"{title}\n4.9\n{FCC}{counts}\n{rest}"


def pw(system="", cards=SPECIES, second=".25 .25 .25", more=""):
    return (
        f"&system ibrav=2 A=5.43 nat=2 ntyp=1 {system} /\n{more}\n{cards}"
        + f"ATOMIC_POSITIONS alat\nSi 0 0 0\nSi {second}\n"
    )


def mcif(sites, moments, operations, centrings=("x,y,z,+1",), cell=(8.34,) * 3 + (90,) * 3, extra=""):
    loops = [
        "loop_\n_space_group_symop_magn_operation.xyz",
        *operations,
        "loop_\n_space_group_symop_magn_centering.xyz",
        *centrings,
        "loop_\n_atom_site_moment.label",
        *(f"_atom_site_moment.crystalaxis_{axis}" for axis in "xyz"),
        moments,
    ]
    return cif(sites, "\n".join(loops), cell, extra)


@pytest.mark.parametrize("name", REAL_FILES)
def test_real_files(name):
    path, expected = shared(f"structures/{name}"), REAL_FILES[name]
    if refusal := expected.get("refuse") or ("crystal_sg" in name and expected["or_refuse"]):
        with pytest.raises(InputError, match=re.escape(refusal.removeprefix("the file "))):
            read_structure(path)
        return
    atoms = read_structure(path)
    moments, group = (
        atoms.get_initial_magnetic_moments(),
        find_space_group(Crystal.from_atoms(atoms).bare, 0.019),
    )
    assert atoms.symbols.formula.reduce()[0].count() == Formula(expected["formula"]).count()
    assert atoms.get_volume() / len(atoms) == pytest.approx(expected["volume_per_atom"], abs=1e-3)
    assert len(atoms) == expected.get("primitive_atoms", len(atoms))
    assert group.number == expected.get("spacegroup", group.number)
    assert sum(len(constraint.index) for constraint in atoms.constraints) == expected.get("fixed_atoms", 0)
    assert moments.any() == ("moments" in expected)
    assert (moments.min() < 0) == (expected.get("moments") == "opposite")


def assert_same(found, atoms):
    assert list(found.symbols) == list(atoms.symbols)
    np.testing.assert_allclose(found.cell, atoms.cell, atol=1e-6)
    np.testing.assert_allclose(found.positions, atoms.positions, atol=1e-6)
    np.testing.assert_allclose(
        found.get_initial_magnetic_moments(), atoms.get_initial_magnetic_moments(), atol=1e-6
    )
    assert repr(found.constraints) == repr(atoms.constraints)


@pytest.mark.parametrize("name", FORMATS)
def test_a_random_crystal_reads_back_the_same_in_every_spelling(name, tmp_path):
    (write, *traits), rng = FORMATS[name], np.random.default_rng(1)
    for attempt in range(40):
        text = write(atoms := random_crystal(rng, *traits), rng)
        zipped = gzip.compress(text.encode()), f"{name}.gz"
        assert_same(read(tmp_path, *((text, name) if attempt % 4 else zipped)), atoms)


_NOISE = [
    "",
    " ",
    "\n",
    "-",
    "/",
    "(",
    "'",
    "&",
    "=",
    "1e999",
    "nan",
    "9" * 30,
    "999999999",
    "0",
    "x",
    "²",
    "*",
    "^",
    ":",
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_copy_is_read_or_refused_in_our_own_words(name, tmp_path):
    """FUZZ sets the number of copies. One that only lost or repeated a line must not be another crystal."""
    (write, *traits), rng, refused = FORMATS[name], np.random.default_rng(2), 0
    for attempt in range(copies := int(os.environ.get("FUZZ", 150))):
        text = write(atoms := random_crystal(rng, *traits), rng)
        pieces = text.splitlines(True) if attempt % 3 == 0 else re.split(r"([\s=,:])", text)
        place = rng.integers(len(pieces))
        if attempt % 3:
            pieces[place] = rng.choice(_NOISE) + pieces[place][rng.integers(3) :] * (attempt % 3 - 1)
        else:
            pieces[place] *= 2
        try:
            found = read(tmp_path, "".join(pieces), name)
        except InputError as error:
            assert name in str(error) and not re.search(
                r"invalid literal|NoneType|index|could not|shape", str(error)
            )
            refused += 1
        else:
            if attempt % 3 == 0 and "vector" not in text[: len("".join(pieces[: place + 1]))][-80:]:
                assert_same(found, atoms)
    assert copies / 10 < refused < copies


@pytest.mark.parametrize(
    ("title", "counts", "formula"),
    [
        ("FCC Al", "2", "Al2"),
        ("POSCAR for Si", "2", "Si2"),
        ("B3 SiC", "1 1", "SiC"),
        ("Ga As bulk", "1 1", None),
        ("GaAs bulk", "1 1", "GaAs"),
        ("In P", "1 1", "InP"),
        ("SI", "1 1", None),
        ("C in Fe", "1 1", None),
        ("TiO2", "1 1", None),
        ("B2", "2", None),
        ("SC cell", "1 1", None),
        ("In the beginning", "2", None),
        ("SiC", "2", None),
    ],
)
def test_species_come_from_a_title_only_where_it_is_plain(title, counts, formula, tmp_path):
    if formula:
        with pytest.warns(UserWarning, match="taken from its title"):
            assert str(read(tmp_path, vasp4(title, counts), "POSCAR").symbols) == formula
    else:
        with pytest.raises(InputError, match="no species line"):
            read(tmp_path, vasp4(title, counts), "POSCAR")


REFUSED = {
    "more positions than": (vasp4("Si", "1"), "POSCAR"),
    "ends before position 3": (vasp4("Si", "3"), "POSCAR"),
    "'H.75' names no element": (vasp4("", "Si H.75\n1 1"), "POSCAR"),
    "charged cell": (pw("tot_charge=-1"), "a.in"),
    "nat disagrees": (pw() + "Si .5 .5 .5\n", "a.in"),
    "not a number: '1/0'": (pw(second="1/0 0 0"), "a.in"),
    "non-collinear": (mcif("Ni1 0 0 0\nNi2 .5 .5 .5", "Ni1 1 0 0\nNi2 0 1 0", ["x,y,z,+1"]), "a.cif"),
    "incommensurate": (
        mcif("Ni1 0 0 0", "Ni1 1 0 0", ["x,y,z,+1"], extra="_cell_modulation_dimension 1"),
        "a.mcif",
    ),
    "do not form a group": (mcif("Ni1 0 0 0", "Ni1 1 0 0", ["x,y,z,+1", "x+1/3,y,z,+1"]), "a.mcif"),
    "symmetry of its site": (mcif("Ni1 0 0 0", "Ni1 1 0 0", ["x,y,z,+1", "-x,-y,z,+1"]), "a.mcif"),
    "net charge 1": ('1\nLattice="3 0 0 0 3 0 0 0 3" charge=1\nNa 0 0 0', "a.xyz"),
    "'Qq' is neither an element": ('1\nLattice="3 0 0 0 3 0 0 0 3"\nQq 0 0 0', "a.xyz"),
    "damaged gzip": (gzip.compress(pw().encode())[:-12], "a.in.gz"),
    "larger than the limit": (gzip.compress(b" " * 21_000_000), "a.cif.gz"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_file_and_the_cause(cause, tmp_path):
    with pytest.raises(InputError, match=f"{REFUSED[cause][1]}: .*{re.escape(cause)}"):
        read(tmp_path, *REFUSED[cause])


def test_what_is_not_used_gets_a_note(tmp_path):
    with pytest.warns(UserWarning) as caught:
        read(tmp_path, pw(more="&cell press=10 cell_dofree='z' /"), "a.in")
    assert [str(note.message).split(": ")[1].split()[0] for note in caught] == ["press", "cell_dofree"]


def test_type_two_order_in_rock_salt_has_four_atoms(tmp_path):
    """As databases list NiO: a cube of 64 atoms, with centrings that reverse time."""
    quarters = [n for n in np.ndindex(4, 4, 4) if sum(n) % 2 == 0]
    centrings = [f"x+{i}/4,y+{j}/4,z+{k}/4,{(-1) ** ((i + j + k) // 2):+}" for i, j, k in quarters]
    operations = ["x,y,z,+1", "-y,-x,-z,-1", "-x,-y,-z,+1", "y,x,z,-1"]
    atoms = read(tmp_path, mcif("Ni1 0 0 0\nO1 .25 0 0", "Ni1 1 1 -2", operations, centrings), "NiO.txt")
    assert sorted(atoms.get_initial_magnetic_moments()) == pytest.approx([-(6**0.5), 0, 0, 6**0.5])
    assert atoms.get_volume() == pytest.approx(4.17**3 / 2)


def test_moments_turn_as_axial_vectors_in_an_oblique_cell(tmp_path):
    """A mirror keeps a moment along its normal, which here is b, and reverses one in its plane."""
    cell, mirror = (5, 5, 4, 90, 90, 120), ["x,y,z,+1", "x,x-y,z,+1"]
    for moment, total in (("0 2 0", 4), ("2 1 0", 0), ("0 0 2", 0)):
        atoms = read(
            tmp_path, mcif("Fe1 .1 .35 0\nO1 .5 .25 .3", f"Fe1 {moment}", mirror, cell=cell), "a.mcif"
        )
        assert atoms.get_initial_magnetic_moments().sum() == pytest.approx(total)


def test_held_components_keep_their_frame_and_tell_atoms_apart(tmp_path):
    scaled = read(tmp_path, vasp4("", "Si\n2", "S\nD\n0 0 0 T T F\n.25 .25 .25 T T T\n"), "POSCAR")
    cartesian = read(tmp_path, pw(second=".25 .25 .25 1 1 0"), "a.in")
    assert repr(scaled.constraints) == repr([FixScaled(0, [False, False, True])])
    assert repr(cartesian.constraints) == repr([FixCartesian(1, [False, False, True])])
    rows = "".join(
        f"{x} {y} {z} {'T T F' if x + y == 0 else 'T T T'}\n"
        for x, y, z in bulk("Al", cubic=True).get_scaled_positions()
    )
    tetragonal = read(tmp_path, f"\n4\n1 0 0\n0 1 0\n0 0 1\nAl\n4\nS\nD\n{rows}", "POSCAR")
    assert len(tetragonal) == 4 and np.trace(free_directions(tetragonal).sum(axis=0)) == 11


@pytest.mark.parametrize(
    ("ibrav", "copies", "group"),
    [(-9, 2, 65), (91, 2, 65), (10, 4, 69), (11, 2, 71), (13, 2, 12), (-13, 2, 12)],
)
def test_centred_lattices(ibrav, copies, group):
    cell = bravais_vectors(ibrav, 1.3, 1.9, (0.1, 0.2, 0.2))
    assert np.linalg.det(cell) * copies == pytest.approx(1.3 * 1.9 * (0.96**0.5 if abs(ibrav) == 13 else 1))
    assert find_space_group(Crystal(("H",), 6 * cell, np.zeros((1, 3)))).number == group


@pytest.mark.parametrize("calculator", [DFT, AFQMC])
def test_calculators_refuse_a_net_charge(calculator):
    atoms = bulk("NaCl", "rocksalt", a=5.6)
    atoms.set_initial_charges([1, -1])
    assert len(Crystal.from_atoms(atoms)) == 2
    atoms.set_initial_charges([1, 0])
    with pytest.raises(InputError, match="net charge 1"):
        calculator().get_potential_energy(atoms)


def test_a_gzipped_potential_is_found_in_its_folder(tmp_path):
    (tmp_path / "Si.gth.gz").write_bytes(gzip.compress(_gth_files("Si", "gth")["gth-q4"].read_bytes()))
    assert load_pseudos(["Si"], {"Si": str(tmp_path)})["Si"].digest == load_pseudos(["Si"], {})["Si"].digest


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("Si.psml", "<psml version='1.1'>", "PSML"),
        ("Si.PSML.gz", "<psml>", "PSML"),
        ("Si.psf", " Si ca nrl nc", "SIESTA"),
        ("Si_sv/POTCAR", " PAW_PBE Si_sv", "POTCAR"),
    ],
)
def test_potentials_in_another_format_are_refused_by_its_name(name, content, cause, tmp_path_factory):
    path = (folder := tmp_path_factory.mktemp("set")) / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(content)
    for choice in (folder, path):
        with pytest.raises(InputError, match=f"is in .*{cause}.*use UPF"):
            load_pseudos(["Si"], {"Si": str(choice)})
    with pytest.raises(InputError, match="no pseudopotential for S,"):
        load_pseudos(["S"], {"S": str(folder)})


def noted(tmp_path, content, name):
    with pytest.warns(UserWarning) as caught:
        return read(tmp_path, content, name), " ".join(str(note.message) for note in caught)


@pytest.mark.parametrize(
    ("system", "moments", "note"),
    [
        ("starting_magnetization=0.25, -0.5", [2, -3], "8 in Fe, 6 in Te"),
        ("starting_magnetization=2, -0.5", [2, -0.5], "Bohr magnetons"),
        ("starting_magnetization=0.3, 0.3 tot_magnetization=0", [0, 0], "= 0 is not used"),
        ("starting_magnetization=3, -1 tot_magnetization=0", [2, -2], "= 0 is not used"),
        ("starting_magnetization=3, -1 tot_magnetization=4", [6, -2], "only as a start"),
        ("starting_magnetization=3, -1 tot_magnetization=-1", [3, -1], "older versions"),
        ("tot_magnetization=-2", [1, 1], "= -2 is not used"),
        ("starting_magnetization=3 nspin=1", [0, 0], "nspin is not 2"),
    ],
)
def test_magnetization_as_pw_x_means_it(system, moments, note, tmp_path):
    text = pw(f"ntyp=2 nspin=2 {system}", "ATOMIC_SPECIES\nFe 55.8 Fe.upf\nTe 127.6 Te.upf\n")
    atoms, notes = noted(tmp_path, text.replace("Si 0", "Fe 0").replace("Si .", "Te ."), "a.in")
    assert atoms.get_initial_magnetic_moments() == pytest.approx(moments) and note in notes


def test_moments_by_element_leave_the_other_elements_alone(tmp_path):
    (tmp_path / "a.mcif").write_text(mcif("Ni1 0 0 0\nFe1 .25 0 0", "Ni1 0 0 2\nFe1 0 0 1", ["x,y,z,+1"]))
    assert read_file(tmp_path / "a.mcif", {"Fe": -3.0}).crystal.moments == pytest.approx([2, -3])


def in_og_setting(wave_vector, centrings="x,y,z"):
    lists = f"loop_\n_space_group_symop_magn_OG_centering.xyz\n{centrings}"
    return f"_space_group_magn.OG_wavevector_kxkykz {wave_vector}\n{lists}\n"


@pytest.mark.parametrize(
    ("wave_vector", "cell", "operation", "image"),
    [
        # A translation past the cell's edge reverses time, so an operation must not be wrapped.
        ((0, 0, 0.5), (4, 5, 6, 90, 90, 90), "-x,-y,-z+1,+1", (-0.1, -0.3, 0.8)),
        ((0.5, 0.5, 0), (4, 5, 6, 90, 90, 90), "-x,-y,z,+1", (-0.1, -0.3, 0.2)),
        ((0, 0.5, 0), (20, 20, 4, 90, 90, 120), "-x+y,y,z,-1", (0.2, 0.3, 0.2)),
        ((0.5, 0.5, 0), (9, 9, 9, 90, 90, 90), "y,x,z,-1", (0.3, 0.1, 0.2)),
    ],
)
def test_the_og_setting_gives_each_cell_its_sign(wave_vector, cell, operation, image, tmp_path):
    site = (0.1, 0.3, 0.2)
    setting = in_og_setting("[{} {} {}] # k".format(*wave_vector))
    text = mcif("Fe1 0.10000 0.30000 0.20000", "Fe1 0 0 2", ["x,y,z,+1", operation], cell=cell, extra=setting)
    atoms = read(tmp_path, text, "a.mcif")
    places = atoms.positions @ np.linalg.inv(cellpar_to_cell(cell))
    shifts = [min((x - site, x - image), key=lambda d: np.abs(d - d.round()).max()) for x in places]
    signs = atoms.get_initial_magnetic_moments() / 2 * np.cos(2 * np.pi * np.dot(shifts, wave_vector))
    assert len(atoms) == 4 and signs == pytest.approx(np.full(4, np.sign(signs[0])))


CHROMIUM = (
    "Cr1 0 0 0",
    "Cr1 0 0 1",
    ["x,y,z,+1"],
    ["x,y,z,+1", "x+1/2,y+1/2,z+1/2,-1"],
    (2.9,) * 3 + (90,) * 3,
)


@pytest.mark.parametrize(
    ("item", "note"),
    [
        ('loop_\n_citation_author_name\n"A. Author"\n"B. Writer', "_citation_author_name is not valid"),
        ("_citation_journal_abbrev \u201cSome Journal\u201d", "curly quotes"),
        ("_citation_title \u201cOne \u201cquoted\u201d word\u201d", "_citation_title is not valid"),
        ("_citation_title 'On two\nlines'", "_citation_title is not valid"),
        ('_space_group_magn.name_BNS "P_I 4/m n c', "name_BNS is not valid"),
        ("_chemical_formula_sum 'Cr", "_chemical_formula_sum is not valid"),
        (
            "_journal_name_full Some Journal\n_publ_section_title\n;\n_cell_length_a 9\n;",
            "_full is not valid",
        ),
    ],
)
def test_a_broken_item_that_is_not_needed_is_skipped(item, note, tmp_path):
    atoms, notes = noted(tmp_path, mcif(*CHROMIUM, extra=item), "a.mcif")
    assert_same(atoms, read(tmp_path, mcif(*CHROMIUM), "a.mcif"))
    assert note in notes


def test_a_dot_for_a_coordinate_is_zero(tmp_path):
    atoms, notes = noted(tmp_path, mcif("Cr1 . 0 .", *CHROMIUM[1:]), "a.mcif")
    assert_same(atoms, read(tmp_path, mcif(*CHROMIUM), "a.mcif"))
    assert "taken for zero" in notes


NEEDED = {
    "unterminated .*centering_xyz": mcif(*CHROMIUM).replace("x+1/2", "'x+1/2"),
    "unterminated .*moment_label": mcif(*CHROMIUM).replace("Cr1 0 0 1", "'Cr1 0 0 1"),
    "not valid CIF": mcif(*CHROMIUM).replace(
        "loop_\n_atom_site_moment", "_title\n;\nloop_\n_atom_site_moment"
    ),
    "name_H-M": cif("Cr1 0 0 0", "_symmetry_space_group_name_H-M 'I m -3 m"),
    "'H1' has no coordinates": mcif("Cr1 .2 .2 .2\nH1 . . .", *CHROMIUM[1:]),
    "fract_y is missing": mcif("Cr1 0 ? 0\nO1 .3 .3 .3", *CHROMIUM[1:]),
    "OG setting, which needs": mcif(*CHROMIUM[:3], extra=in_og_setting("?")),
    "OG setting does not fit": mcif(*CHROMIUM[:3], extra=in_og_setting("[0 0 1/3]")),
    "mixes the OG setting": mcif(*CHROMIUM, extra=in_og_setting("[0 0 1]")),
    "tag that is not known": mcif(*CHROMIUM).replace("magn_centering", "magn_centring"),
}


@pytest.mark.parametrize("cause", NEEDED)
def test_what_is_needed_is_never_skipped(cause, tmp_path):
    with pytest.raises(InputError, match=f"a.mcif: .*{cause}"):
        read(tmp_path, NEEDED[cause], "a.mcif")
