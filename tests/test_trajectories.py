"""Every frame of other programs' trajectories."""

import gzip
from pathlib import Path

import ase.db
import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.units import Bohr

from pwafqmc import InputError, read_structure
from pwafqmc.crystal.readers.names import format_of, name_of
from pwafqmc.crystal.reading import read_frames

ASE_SAMPLES = Path(ase.__file__).parent / "test/testdata/vasp"


def moving(strain=0.01):
    frames = [bulk("SiC", "zincblende", a=4.4 * (1 + strain * step)) for step in range(3)]
    for seed, atoms in enumerate(frames):
        atoms.rattle(0.05, seed=seed)
    return frames


def rows(vectors, form="{} {} {}\n"):
    return "".join(form.format(*(f"{x:.8f}" for x in vector)) for vector in vectors)


def xdatcar(frames):
    header = f"1\n 1\n{rows(frames[0].cell)} Si_sv/1a2b C\n 1 1\n"
    return header + "".join(f"Direct configuration= 1\n{rows(a.get_scaled_positions())}" for a in frames)


def poscars(frames):
    return "".join(f"\n1.0\n{rows(a.cell)}Si C\n1 1\nCartesian\n{rows(a.positions)}" for a in frames)


def vasprun(frames):
    def structure(atoms, name=""):
        cell, places = (rows(v, "<v>{} {} {}</v>\n") for v in (atoms.cell, atoms.get_scaled_positions()))
        return (
            f'<structure{name}><crystal><varray name="basis">{cell}</varray></crystal>'
            f'<varray name="positions">{places}</varray></structure>'
        )

    energy = '<energy><i name="e_fr_energy">-1</i><i name="e_0_energy">-1</i></energy>'
    return (
        '<modeling><kpoints/><atominfo><array name="atoms"><set><rc><c>Si</c></rc><rc><c>C</c></rc></set>'
        + "</array></atominfo>"
        + structure(frames[0], ' name="initialpos"')
        + "".join(
            f"<calculation><scstep>{energy}</scstep>{structure(a)}{energy}</calculation>" for a in frames
        )
        + "</modeling>"
    )


def pw_output(frames):
    first, energy = frames[0], "!    total energy = -1.0 Ry\n"
    text = (
        f"Program PWSCF v.7.3\ncelldm(1)= {1 / Bohr}\nnumber of atoms/cell = 2\ncrystal axes:\n"
        + rows(first.cell, "a(1) = ( {} {} {} )\n")
        + "positions (alat units)\n"
        + "".join(rows([a.position], f"1 {a.symbol} tau( 1) = ( {{}} {{}} {{}} )\n") for a in first)
    )
    for atoms in frames[1:]:
        text += f"{energy}CELL_PARAMETERS (angstrom)\n{rows(atoms.cell)}\nATOMIC_POSITIONS (angstrom)\n"
        text += "".join(rows([a.position], a.symbol + " {} {} {}\n") for a in atoms)
    return text + energy


def assert_frames(found, frames):
    assert [str(atoms.symbols) for atoms in found] == [str(atoms.symbols) for atoms in frames]
    for ours, theirs in zip(found, frames, strict=True):
        assert ours.cell.array == pytest.approx(theirs.cell.array, abs=1e-5) and ours.pbc.all()
        offsets = ours.get_scaled_positions() - theirs.get_scaled_positions()
        assert offsets == pytest.approx(offsets.round(), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("XDATCAR", xdatcar),
        ("md.vasp", xdatcar),
        ("XDATCAR_npt", lambda frames: "".join(xdatcar([atoms]) for atoms in frames)),
        ("POSCARS", poscars),
        ("vasprun.xml", vasprun),
        ("run@300K.xml", vasprun),
        ("relax.out", pw_output),
    ],
)
def test_every_frame_is_read_and_a_cut_loses_only_the_last(name, write, tmp_path):
    frames, path = moving(0 if write is xdatcar else 0.01), tmp_path / name
    text = write(frames)
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    zipped = tmp_path / f"{name}.gz"
    zipped.write_bytes(gzip.compress(text.encode()))
    assert_frames(read_frames(path), frames)
    assert_frames(read_frames(zipped), frames)
    with pytest.raises(InputError, match="holds 3 structures"):
        read_structure(path)
    path.write_text(text[:-300] if write is vasprun else text[: text.rindex(".", 0, -40)] + "\n! total")
    found = read_frames(path)
    assert_frames(found[:2], frames[:2])
    assert all(isinstance(rest, InputError) for rest in found[2:])


@pytest.mark.parametrize(
    ("name", "kind"),
    [("a.db", "db"), ("a.json", "json"), ("a.axsf", "xsf")],
)
def test_what_ase_writes(name, kind, tmp_path):
    ase.io.write(tmp_path / name, moving(), kind)
    assert_frames(read_frames(tmp_path / name), moving())


def test_a_database_keeps_its_keys(tmp_path):
    ase.db.connect(tmp_path / "a.db").write(bulk("Si"), config_type="bulk", data={"weight": 2})
    assert read_frames(tmp_path / "a.db")[0].info == {"config_type": "bulk", "weight": 2}


def test_an_outcar_takes_nothing_from_the_poscar_beside_it(tmp_path):
    if not (sample := ASE_SAMPLES / "OUTCAR_example_1").exists():
        pytest.skip("needs the samples in ASE's wheel")
    (tmp_path / "OUTCAR").write_bytes(sample.read_bytes())
    (tmp_path / "POSCAR").write_text("\n3\n1 0 0\n0 1 0\n0 0 1\nNi\n1\nS\nD\n0 0 0 F F F\n")
    found = read_frames(tmp_path / "OUTCAR")
    assert_frames(found, ase.io.read(sample, ":"))
    assert not found[0].constraints


DUMP = (
    "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n1\nITEM: BOX BOUNDS pp pp pp\n0 3\n0 3\n0 3\n"
    "ITEM: ATOMS id {} x y z\n1 {} 0 0 0\n"
)


def test_a_lammps_dump_must_name_its_elements(tmp_path):
    (tmp_path / "dump").write_text(DUMP.format("element", "Cu") * 2)
    assert_frames(read_frames(tmp_path / "dump"), [bulk("Cu", "sc", a=3)] * 2)
    (tmp_path / "dump").write_text(DUMP.format("type", "1"))
    with pytest.raises(InputError, match=r"dump: .*`element`"):
        read_frames(tmp_path / "dump")


@pytest.mark.parametrize("name", ["XDATCAR", "OUTCAR", "vasprun.xml", "a.pwo", "a.db"])
def test_a_file_that_is_not_what_its_name_says(name, tmp_path):
    (tmp_path / name).write_text("something else\n")
    with pytest.raises(InputError, match=f"{name}: .*(XDATCAR|OUTCAR|vasprun|pw.x|database)"):
        read_frames(tmp_path / name)


def test_logs_are_no_structures_and_an_output_does_not_rename_its_input(tmp_path):
    for name in ("slurm-1.out", "notes.json", "notes.md", "a.xml", "Thumbs.db"):
        (tmp_path / name).write_text("{}")
        assert format_of(tmp_path / name) is None
    pair = [Path("Si.in"), Path("Si.out")]
    assert [name_of(path, pair) for path in pair] == ["Si", "Si.out"]
    assert format_of(Path("POSCAR_from_OUTCAR")) == "vasp"


def test_extended_xyz_with_keys_in_any_case(tmp_path):
    header = 'note="a lattice=1" LATTICE = "3 0 0 0 3 0 0 0 3" properties=Species:S:1:Pos:R:3:charge:R:1'
    (tmp_path / "a.xyz").write_text(f"1\n{header}\nCu 1 0 0 11\n")
    (atoms,) = read_frames(tmp_path / "a.xyz")
    assert atoms.info == {"note": "a lattice=1"} and np.array_equal(atoms.cell, 3 * np.eye(3))
    with pytest.raises(InputError, match=r"net charge 11.*column `charge`"):
        read_structure(tmp_path / "a.xyz")
