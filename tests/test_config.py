import numpy as np
import pytest

from pwafqmc import InputError
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.resolve import resolve
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.settings.config import Config
from pwafqmc.settings.schema import DFTSettings, RelaxSettings
from tests.cases import REPOSITORY


def read(tmp_path, content, **options):
    (tmp_path / "config.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return Config.read(tmp_path / "config.yaml", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_config_as_people_type_it(encoding, tmp_path):
    text = "# \N{EM DASH} é\r\nforce_error: 1e-3\r\nrelax: Atoms\r\nsymmetry: No\r\n"
    text += "stress_error_gpa: None\r\npath_restoration: None\r\npseudos: {si: GTH-q4}\r\n"
    settings = read(tmp_path, text.encode(encoding)).common
    assert (settings.force_error, settings.relax, settings.symmetry, settings.stress_error_gpa) == (
        1e-3,
        "atoms",
        False,
        None,
    )
    assert (settings.path_restoration, list(settings.pseudos)) == ("none", ["Si"])
    assert DFTSettings.checked({"xc": "LDA"}).xc == "lda"


def test_overrides(tmp_path):
    text = "quality: quick\ntwist: [0, 0, 0]\npseudos: folder\n"
    text += "materials:\n  010: {pseudos: {O: a.upf}, twists: [2, 2, 2], quality: accurate}\n"
    config = read(tmp_path, text, overrides={"seed": 4})
    own, other = config.settings("010"), config.settings("other")
    assert (own.pseudos, own.twist, own.seed) == ({"default": "folder", "O": "a.upf"}, None, 4)
    assert own.force_error < RelaxSettings.checked({}).force_error < other.force_error
    assert read(tmp_path, "").common == RelaxSettings.checked({})


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ecut: 6", "unknown setting 'ecut'; did you mean 'ecut_ry'"),
        ("material: {}", "did you mean 'materials'"),
        ("materials: {Si: {walker: 9}}", "materials: Si: unknown setting 'walker'"),
        ("materials: [Si]", "needs the form"),
        ("ecut_ry: -1", "ecut_ry: input should be greater than 0"),
        ("ecut_ry: .nan", "ecut_ry: "),
        ("ecut_ry: yes", "a number is needed"),
        ("force_error: 0,05", "force_error: .*'0,05'"),
        ("seed: 1\nseed: 2", "line 2: 'seed' is given twice"),
        ("a: 1\n\tb: 2", "line 2"),
        ("ecut_ry = 6", "setting: value"),
        ("seed: 2026-13-45", "not valid YAML"),
        ("supercell: [[1, 1, 0], [1, 1, 0], [0, 0, 1]]", "singular"),
        ("supercell: [2, 2]", "3 x 3"),
        ("pseudos: {Xy: gth}", "not an element"),
        ("twist: [0, 0, 0]\ntwists: [2, 2, 2]", "not both"),
        ("tolerance: {lattice: 1}", "lattice_percent"),
        ("start: dft\nraw: true", "needs the dense DFT"),
        ("estimator: slopes\npath_restoration: full", "needs `estimator: backprop`"),
    ],
)
def test_bad_config_names_the_file_and_the_cause(text, cause, tmp_path):
    with pytest.raises(InputError, match=f"config.yaml:.*{cause}"):
        read(tmp_path, text)


def test_a_misspelt_material_is_an_error_and_an_absent_one_is_not(tmp_path):
    config = read(tmp_path, "materials: {MgO_cubic: {seed: 1}}")
    assert config.unmatched(["Si"]) == ["MgO_cubic"]
    with pytest.raises(InputError, match="did you mean 'mgo-cubic'"):
        config.unmatched(["mgo-cubic"])


def test_shipped_configs_are_valid():
    for path in [REPOSITORY / "config/config.yaml", *REPOSITORY.glob("examples/*/config/config.yaml")]:
        assert not Config.read(path).unmatched([file.stem for file in path.parents[1].glob("structures/*")])


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ["gth-q1", "gth-q4", "gth-q4"]),
        # The PBE table has no one-electron lithium.
        ({"quality": "accurate"}, ["gth-q1", "gth-pbe-q4", "gth-pbe-q4"]),
        ({"quality": "accurate", "pseudos": {"C": "gth"}}, ["gth-q1", "gth-pbe-q4", "gth-q4"]),
        ({"quality": "accurate", "pseudos": "gth"}, ["gth-q1", "gth-q4", "gth-q4"]),
    ],
)
def test_the_first_defaults_keep_their_potentials(settings, expected):
    crystal = Crystal(("Li", "Si", "C"), 7 * np.eye(3), np.outer([0, 0.3, 0.6], [1, 1, 1]))
    scheme = resolve(
        crystal, RelaxSettings.checked({**settings, "defaults": 1, "supercell": 1, "twist": [0, 0, 0]})
    )
    assert list(scheme.settings["pseudos"].values()) == expected
    for element, name in zip(crystal.symbols, expected, strict=True):
        assert scheme.main.pseudos[element].digest == load_pseudos([element], {element: name})[element].digest
