import json
import shutil

import numpy as np
import pytest
from ase.build import bulk

from pwafqmc import AFQMC, InputError
from pwafqmc.crystal.cell import Crystal
from pwafqmc.method.potentials import cutoff_ry
from pwafqmc.method.resolve import resolve
from pwafqmc.pseudo.library import choose_pseudos, load_pseudos
from pwafqmc.settings.schema import AFQMCSettings
from tests.cases import DATA, shared

ODD_FORMS = json.loads((DATA / "odd_forms/expected.json").read_text())
Q_SQUARED = np.linspace(0, 7, 30) ** 2


def load(path, element="Si"):
    return load_pseudos([element], {element: str(path)})[element]


def fingerprint(pseudo):
    """What a calculation sees of it, whatever the mesh and the choice of projectors."""
    forms, momenta = pseudo.projector_form_factors(Q_SQUARED)[0], np.array(pseudo.angular_momenta)
    channels = [(forms * (momenta == ell)[:, None]).T @ pseudo.couplings @ forms for ell in range(2)]
    return np.concatenate(
        [
            pseudo.local_form_factor(Q_SQUARED)[0],
            pseudo.core_form_factor(Q_SQUARED)[0],
            *map(np.ravel, channels),
        ]
    )


def table(values):
    return "\n".join(
        " ".join(f"{value:.12E}" for value in values[i : i + 4]) for i in range(0, len(values), 4)
    )


def upf_1(pseudo, kind="NC", extra=""):
    size, count = len(pseudo.radii), len(pseudo.projectors)
    header = ["0", "Si", kind, "T", "SLA PZ NOGX NOGC PZ", "4.0", "0.0", "0.0 0.0", "1", size, f"0 {count}"]
    betas = [
        f"<PP_BETA>\n{i + 1} {ell} Beta L\n{size - 9}\n{table(row[:-9])}\n1.0 1.0\n3S\n</PP_BETA>"
        for i, (ell, row) in enumerate(zip(pseudo.angular_momenta, pseudo.projectors, strict=True))
    ]
    entries = [
        f"{i + 1} {j + 1} {2 * pseudo.couplings[i, j]}" for i, j in np.argwhere(np.triu(pseudo.couplings))
    ]
    sections = {
        "HEADER": "\n".join(f"{line}  a comment" for line in header),
        "R": table(pseudo.radii),
        "RAB": table(pseudo.weights),
        "NLCC": table(np.exp(-(pseudo.radii**2))),
        "LOCAL": table(2 * pseudo.local),
        "DIJ": "\n".join([f"{len(entries)} nonzero", *entries]),
    }
    return "\n".join([*(f"<PP_{tag}>\n{text}\n</PP_{tag}>" for tag, text in sections.items()), *betas, extra])


def psp8(pseudo, switch=1):
    def rows(*columns):
        return [
            f"{i + 1} " + " ".join(f"{v:.12E}".replace("E", "D") for v in row)
            for i, row in enumerate(zip(pseudo.radii, *columns, strict=True))
        ]

    lines = [
        "title",
        "14.0 4.0 0 zatom,zion,pspd",
        f"8 2 1 4 {len(pseudo.radii)} 0",
        "5.0 1.0 0.0",
        "2 1 0 0 0",
        f"{switch} 1",
    ]
    for ell in range(2):
        chosen = np.array(pseudo.angular_momenta) == ell
        energies, mixing = np.linalg.eigh(pseudo.couplings[chosen][:, chosen])
        lines += [f"{ell} " + " ".join(map(str, energies)), *rows(*mixing.T @ pseudo.projectors[chosen])]
    return "\n".join([*lines, "4", *rows(pseudo.local), *rows(4 * np.pi * np.exp(-(pseudo.radii**2)))])


@pytest.mark.parametrize("writer", [upf_1, psp8])
def test_other_formats_give_the_same_potential(writer, tmp_path):
    gth = load("gth")
    (tmp_path / "Si").write_text(writer(gth))
    expected = fingerprint(gth)
    expected[len(Q_SQUARED) : 2 * len(Q_SQUARED)] = np.pi**1.5 * np.exp(-Q_SQUARED / 4)
    np.testing.assert_allclose(fingerprint(load(tmp_path / "Si")), expected, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize(
    "names", [("Si_ONCV_LDA_sg15.upf", "Si_ONCV_LDA_sg15.psp8"), ("Si.pz-hgh.UPF", None)]
)
def test_real_files_of_one_potential_agree(names):
    first, second = (fingerprint(load(shared(f"pseudo/{name}") if name else "gth-q4")) for name in names)
    np.testing.assert_allclose(first, second, atol=5e-3, rtol=1e-4)


@pytest.mark.parametrize("name", ODD_FORMS)
def test_odd_forms(name):
    expected = ODD_FORMS[name]
    if "refuse" in expected:
        with pytest.raises(InputError, match=expected["refuse"]):
            load(DATA / "odd_forms" / name)
        return
    pseudo = load(DATA / "odd_forms" / name)
    assert (pseudo.valence, list(pseudo.angular_momenta)) == (expected["z_valence"], expected["projector_l"])
    assert pseudo.core_density is None
    np.testing.assert_allclose(
        [pseudo.local[0], *np.diag(pseudo.couplings)],
        [expected["v_local_at_origin_hartree"], *expected["d_hartree"]],
    )


def test_unusable_files_are_refused_by_name(tmp_path):
    gth, upf_2 = load("gth"), (DATA / "odd_forms/xml_declaration.upf").read_text()
    files = [
        ("ultrasoft", upf_1(gth, "US")),
        ("ultrasoft", upf_2.replace('is_ultrasoft="F"', 'is_ultrasoft=".true."')),
        ("PAW", upf_2.replace('is_paw="F"', 'is_paw="T"')),
        ("PAW", "<?xml version='1.0'?><paw_dataset>"),
        ("spin-orbit", upf_2.replace('has_so="F"', 'has_so="T"')),
        ("spin-orbit", upf_1(gth, extra="<PP_ADDINFO>\n0 0.50\n1 1.50\n</PP_ADDINFO>")),
        ("spin-orbit", psp8(gth, switch=3)),
        ("not for Si", upf_2.replace('"Si"', '"Ge"')),
        ("charge of 4.00", upf_2.replace('z_valence="4.00"', 'z_valence="12"')),
        ("has no", upf_2[: len(upf_2) // 2]),
        ("incomplete psp8", psp8(gth)[:-500]),
        ("complete GTH", "Si GTH\n2 2\n0.44 1 -7.3\n2\n0.42 2 5.9"),
        ("neither", "<html>404</html>"),
    ]
    for cause, text in files:
        (tmp_path / "bad.upf").write_text(text)
        with pytest.raises(InputError, match=f"bad.upf: .*{cause}"):
            load(tmp_path / "bad.upf")


def test_afqmc_refuses_a_core_correction_unless_it_is_dropped(tmp_path):
    (tmp_path / "Si.upf").write_text(upf_1(load("gth")))
    settings = {"pseudos": tmp_path, "ecut_ry": 6, "dense_ecut_ry": 6}
    with pytest.raises(InputError, match=r"Si.upf: has a nonlinear core correction"):
        AFQMC(**settings).get_forces(bulk("Si"))
    model = resolve(
        Crystal.from_atoms(bulk("Si")), AFQMCSettings.checked({**settings, "drop_core_correction": True})
    ).main
    assert model.pseudos["Si"].core_density is None


def test_a_folder_is_searched_by_element(tmp_path):
    for name in ("Si_ONCV_PBE-1.2.upf", "S.upf", "Sn.psp8", "Si.txt"):
        shutil.copy(DATA / "odd_forms/xml_declaration.upf", tmp_path / name)
    chosen = choose_pseudos(["Si", "S", "C"], {"default": str(tmp_path), "C": "GTH"})
    assert chosen == {
        "Si": str(tmp_path / "Si_ONCV_PBE-1.2.upf"),
        "S": str(tmp_path / "S.upf"),
        "C": "gth-q4",
    }
    (tmp_path / "si.psp8").touch()
    for element, cause in (("Si", "several"), ("O", "no pseudopotential for O")):
        with pytest.raises(InputError, match=cause):
            choose_pseudos([element], {"default": str(tmp_path)})


@pytest.mark.parametrize("series", ["B C N O F", "Cr Mn Fe Co Ni"])
def test_default_cutoffs_rise_steadily_along_a_period(series):
    for tolerance in (1e-2, 5e-5):
        cutoffs = np.array([cutoff_ry(load_pseudos([element], {}), tolerance) for element in series.split()])
        assert (cutoffs[1:] > cutoffs[:-1]).all() and (cutoffs[1:] < 2 * cutoffs[:-1]).all()
