"""The labelled file, as a trainer reads it."""

import io
import json

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms, FixCartesian, dict2constraint

from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.report.training_set import Labelled, labelled_text
from pwafqmc.support import extxyz
from pwafqmc.support.errors import StorageError
from pwafqmc.support.extxyz import fingerprint
from pwafqmc.support.units import FORCE_IN_EV_PER_ANGSTROM, HARTREE_IN_EV, STRESS_IN_EV_PER_ANGSTROM3


def label_of(atoms):
    return Derivatives(np.linspace(-0.7, 0.2, 3 * len(atoms) + 7))


def written(*frames, **more):
    labelled = [
        Labelled(atoms, number, label_of(atoms), Derivatives(abs(label_of(atoms).vector) / 100), **more)
        for number, atoms in enumerate(frames)
    ]
    return ase.io.read(io.StringIO(labelled_text(labelled)), ":", format="extxyz")


def silicon(info=None, **columns):
    atoms = bulk("Si")
    atoms.info.update(info or {})
    atoms.arrays.update({name: np.array(values) for name, values in columns.items()})
    return atoms


def test_every_name_that_a_trainer_reads_holds_our_label_or_nothing():
    keys = ["REF_energy", "Energy", "TotEnergy", "free_energy", "Virial", "virials", "REF_virials", "dipole"]
    columns = ["REF_forces", "force", "Forces", "energies"]
    atoms = silicon(dict.fromkeys(keys, 9.0), **{name: np.full((2, 3), 9.0) for name in columns})
    atoms.calc = SinglePointCalculator(atoms, energy=9.0, forces=np.full((2, 3), 9.0), stress=np.full(6, 9.0))
    (found,), ours = written(atoms), label_of(atoms)
    entries = found.info | found.arrays | found.calc.results
    old = {name for name, value in entries.items() if np.all(value == 9.0)}
    assert old == {f"old_{name}" for name in (*keys, *columns, "energy", "forces", "stress")}
    for name, value in (
        ("energy", ours.energy * HARTREE_IN_EV),
        ("forces", ours.forces * FORCE_IN_EV_PER_ANGSTROM),
        ("stress", ours.stress * STRESS_IN_EV_PER_ANGSTROM3),
    ):
        np.testing.assert_allclose([entries[name], entries[f"REF_{name}"]], [value, value], atol=1e-8)


def test_a_file_that_is_labelled_again_keeps_both_older_labels():
    (first,) = written(silicon({"REF_energy": 9.0}), warnings=["few blocks"])
    (second,) = written(first, warnings=["one", "two"], systematic_error=Derivatives(np.ones(13)))
    assert second.info["old_REF_energy"] == 9.0 and second.info["old_REF_energy_"] == first.info["REF_energy"]
    assert (second.info["warnings"], second.info["old_warnings"]) == ("one | two", "few blocks")
    assert second.arrays["forces_systematic_error"].shape == (2, 3)


@pytest.mark.parametrize("constraint", [FixAtoms([0]), FixCartesian(1, [True, False, True])])
def test_a_held_atom_keeps_its_force(constraint):
    atoms = silicon()
    atoms.set_constraint(constraint)
    (found,) = written(atoms)
    np.testing.assert_allclose(
        found.get_forces(), label_of(atoms).forces * FORCE_IN_EV_PER_ANGSTROM, atol=1e-8
    )
    assert repr(dict2constraint(found.info["old_constraints"][0])) == repr(constraint)


def test_the_users_keys_survive():
    texts = [
        "",
        " ",
        "one\ntwo",
        "a\rb",
        "a\tb",
        "C:\\runs\\x\\",
        'said "ok"',
        "0012",
        "T",
        "1 2",
        "a=b",
        "Å",
    ]
    others = ["_JSON x", None, True, 3, 2.5, ["a b", "c"], [], {"a": [1, 2], "b": 'x\\"\n'}]
    info = {f"key{number}": value for number, value in enumerate(texts + others)}
    info |= {"frame": 4711, "config_weight": 2.0, "dft_energy": -1.0, "a key": 1}
    first, second = written(silicon(info | {"matrix": np.eye(2), "unknown": np.nan}), silicon())
    assert {key: extxyz.plain(first.info[key]) for key in info} == info
    assert np.array_equal(first.info["matrix"], np.eye(2)) and np.isnan(first.info["unknown"])
    assert [first.info["pwafqmc_frame"], second.info["pwafqmc_frame"]] == [0, 1]


def test_what_the_format_has_no_room_for_is_kept_in_another_form():
    info = {"a=b": 1, "two\nlines": 2, "Lattice": "fcc", "pbc": "yes", "ragged": [[1], [2, 3]], "uid": "a\nb"}
    columns = {"site": ["a b", ""], "tensor": np.ones((2, 3, 3)), "a:b": [1, 2], "move_mask": [True, False]}
    (found,) = written(silicon(info, count=np.array([1, 2], dtype=np.uint8), kind=["x", "y"], **columns))
    assert [found.info[key] for key in ("a_b", "two_lines", "old_Lattice", "old_pbc")] == [1, 2, "fcc", "yes"]
    assert json.loads(found.info["ragged"]) == info["ragged"] and found.info["uid_"] == "a\nb"
    assert found.info["site"] == ["a b", ""] and found.info["tensor"].shape == (2, 3, 3)
    assert list(found.arrays["count"]) == [1, 2] and list(found.arrays["kind"]) == ["x", "y"]
    assert not found.constraints and found.pbc.all()


@pytest.mark.parametrize(
    ("atoms", "isolated"),
    [
        (Atoms("Si"), True),
        (Atoms("Si", cell=[6, 6, 6], info={"config_type": "atom"}), True),
        (Atoms("Si", cell=[6, 6, 6], pbc=True, info={"config_type": "IsolatedAtom"}), True),
        (Atoms("Si", cell=[6, 6, 6], pbc=True, info={"config_type": "isolated_atom"}), True),
        (bulk("Al"), False),
    ],
)
def test_an_isolated_atom_is_marked_as_mace_expects(atoms, isolated):
    (found,) = written(atoms, info={"stress_systematic_error": np.ones(6)})
    assert (found.info.get("config_type") == "IsolatedAtom") == isolated
    assert found.info["REF_energy"] == label_of(atoms).energy * HARTREE_IN_EV
    assert any("stress" in key for key in found.info | found.calc.results) == atoms.pbc.all()


def test_any_edit_changes_the_fingerprint():
    long, edited = np.zeros(2000), np.zeros(2000)
    edited[1000] = 1e-9
    held, computed, open_ended = silicon(), silicon(), silicon()
    held.set_constraint(FixAtoms([0]))
    computed.calc = SinglePointCalculator(computed, energy=1.0)
    open_ended.pbc = False
    frames = [silicon(), held, computed, open_ended, silicon(tags=[0, 1]), silicon(tags=[1, 0])]
    frames += [silicon({"spectrum": long}), silicon({"spectrum": edited})]
    assert len({fingerprint(atoms) for atoms in frames}) == len(frames)
    assert fingerprint(held) == fingerprint(held.copy())


def test_a_file_that_does_not_read_back_is_refused(monkeypatch):
    monkeypatch.setattr(extxyz, "_encoded", lambda atoms: atoms)
    with pytest.raises(StorageError, match="would lose label"):
        written(silicon({"label": "", "next": 1}))
    with pytest.raises(StorageError, match="would not read back"):
        written(silicon({"comment": "one\ntwo"}))
