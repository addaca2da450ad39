"""A crystal written in each format, in a spelling drawn at random."""

import io

import ase.io
import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import atomic_masses, atomic_numbers
from ase.geometry import cellpar_to_cell
from ase.units import Bohr


def random_crystal(rng, held=True, magnetic=True):
    """Triclinic, with its species in groups."""
    cell = cellpar_to_cell([*rng.uniform(4.2, 5.2, 3), *rng.uniform(80, 100, 3)])
    corners = np.array([[0, 0, 0], [0.5, 0.5, 0], [0.5, 0, 0.5], [0, 0.5, 0.5]])
    first, second = rng.choice(["Si", "Co", "Ni", "Fe", "Os", "P"], 2, replace=False)
    atoms = Atoms([first, first, first, second], cell=cell, pbc=True)
    atoms.set_scaled_positions(corners + rng.uniform(0, 0.04, (4, 3)))
    if held:
        atoms.set_constraint(FixAtoms([rng.integers(4)]))
    if magnetic:
        atoms.set_initial_magnetic_moments([1.5, -1.5, 1.5, 0])
    return atoms


def _numbers(rng, values, expressions=False):
    forms = [lambda x: f"{x:.12f}", lambda x: f"{x:.12E}", lambda x: f"{x:.12e}".replace("e", "d")]
    if expressions:
        forms += [
            lambda x: f"{4 * x:.12f}/2/2",
            lambda x: f"1-({1 - x:.12f})",
            lambda x: f"{8 * x:.12f}*2^-3",
        ]
    return rng.choice([" ", "   ", "\t"]).join(rng.choice(forms)(x) for x in values)


def _is_held(atoms, atom):
    return any(atom in constraint.index for constraint in atoms.constraints)


def poscar(atoms, rng):
    scale, cell = rng.uniform(0.5, 5, 3), atoms.cell.array
    scale[:] = scale if (kind := rng.integers(3)) == 2 else scale[0]
    names = [rng.choice([s, s.upper(), f"{s}_pv", f"{s}/1f2e"]) for s in (atoms[0].symbol, atoms[3].symbol)]
    between, cartesian = rng.choice([" ", "\n"]), rng.random() < 0.5
    lines = [
        _numbers(rng, (scale[:1], [-atoms.get_volume()], scale)[kind]),
        *(_numbers(rng, row / scale) for row in cell),
        between.join(names),
        between.join("31"),
        *[rng.choice(["Selective dynamics", "s"])] * bool(atoms.constraints),
        rng.choice(["Cartesian", "k", "cart"] if cartesian else ["Direct", "d"]),
    ]
    for atom, row in enumerate(atoms.positions / scale if cartesian else atoms.get_scaled_positions()):
        flag = rng.choice(["F", ".FALSE.", "f"] if _is_held(atoms, atom) else ["T", ".TRUE."])
        lines.append(_numbers(rng, row) + f" {flag}" * 3 * bool(atoms.constraints))
    body = "".join(f"{line}{rng.choice(['', ' # 3 O', ' ! 2', '  '])}\n" for line in lines)
    return f"{rng.choice(['', 'FCC Al', '12 3'])}\n{body}{rng.choice(['', chr(10) + '0 0 0.01' + chr(10)])}"


def espresso(atoms, rng):
    lengths, cosines = atoms.cell.lengths(), np.cos(np.radians(atoms.cell.angles()))
    celldm, alat = [lengths[0] / Bohr, *lengths[1:] / lengths[0], *cosines], lengths[0]
    case, kind = rng.choice([str.upper, str.lower]), int(rng.integers(6))

    def card(name, unit):
        written = rng.choice([f" {unit}", f"{{{unit}}}", f" ( {unit.upper()} )"]) if unit else ""
        return f"{case(name)}{written} {rng.choice(['', '! not bohr', '# angstrom'])}\n"

    items = [
        ["ibrav=14", *(f"celldm( {n} ) = {x:.12f}" for n, x in enumerate(celldm, 1))],
        ["ibrav=14", "celldm = " + ", ".join(f"{x:.12f}" for x in celldm)],
        [
            "ibrav=14",
            *map("{}={:.12f}d0".format, ["A", "B", "C", "cosBC", "cosAC", "cosAB"], [*lengths, *cosines]),
        ],
        ["ibrav=0", f"A={alat:.12f}"],
        ["ibrav=0"],
        ["ibrav=0"],
    ][kind]
    unit, size = [("alat", alat), ("angstrom", 1), (rng.choice(["bohr", ""]), Bohr)][kind % 3]
    vectors = card("CELL_PARAMETERS", unit) + "".join(_numbers(rng, row / size) + "\n" for row in atoms.cell)
    moments = atoms.get_initial_magnetic_moments()
    items += [
        "nat=4",
        "ntyp=4",
        "nspin=2",
        *(f"starting_magnetization({n})={m}" for n, m in enumerate(moments, 1)),
    ]
    labels = [rng.choice([f"{s}{n}", f"{s.upper()}_{n}"]) for n, s in enumerate(atoms.symbols)]
    species = "".join(
        f"{label} {atomic_masses[atomic_numbers[s]]} {rng.choice([s.lower() + '_pbe.UPF', 'pseudo.upf'])}\n"
        for label, s in zip(labels, atoms.symbols, strict=True)
    )
    unit, size = [("alat", alat), ("", alat), ("bohr", Bohr), ("angstrom", 1), ("crystal", 0)][
        rng.integers(5)
    ]
    free = ["", "1 1 1", "! x"]
    positions = card("ATOMIC_POSITIONS", unit) + "".join(
        f"{label} {_numbers(rng, row, True)} {'0 0 0' if _is_held(atoms, n) else rng.choice(free)}\n"
        for n, (label, row) in enumerate(
            zip(labels, atoms.positions / size if size else atoms.get_scaled_positions(), strict=True)
        )
    )
    cards = [card("ATOMIC_SPECIES", "") + species, positions, card("K_POINTS", "automatic") + "2 2 2 0 0 0\n"]
    system = rng.choice([", ", " ", ",\n", " ! nat=9 /\n"]).join(map(case, rng.permutation(items)))
    return (
        f"# a/b\n&control outdir='./x/ ! y' /\n {case('&system')} {system}\n{rng.choice(['/', '&end'])}\n"
        + "".join(rng.permutation(cards + [vectors] * (kind > 2)))
    )


def extxyz(atoms, rng):
    text = io.StringIO()
    columns = [
        "symbols",
        "positions",
        *["move_mask"] * bool(atoms.constraints),
        *set(atoms.arrays) - {"numbers", "positions"},
    ]
    ase.io.write(text, atoms, format="extxyz", columns=columns)
    return text.getvalue().replace(
        "initial_magmoms", rng.choice(["initial_magmoms", "magmoms"])
    ) + "\n" * rng.integers(3)


def magnetic_cif(atoms, rng):
    mark, axis = rng.choice([".", "_"]), rng.normal(size=3)
    names = "length_a length_b length_c angle_alpha angle_beta angle_gamma".split()  # noqa: SIM905
    along_axes = axis / np.linalg.norm(axis) @ np.linalg.inv(atoms.cell) * atoms.cell.lengths()
    sites = zip(atoms.symbols, atoms.get_scaled_positions(), strict=True)
    return "\n".join(
        [
            "data_x\nloop_\n_parent_propagation_vector.id\n_parent_propagation_vector.kxkykz\nk1 [0 0 1/2]",
            *(f"_cell_{name} {value:.10f}" for name, value in zip(names, atoms.cell.cellpar(), strict=True)),
            f"loop_\n_space_group_symop_magn_operation{mark}xyz\n{rng.choice(['x,y,z,+1', 'X,Y,Z,1'])}",
            "loop_\n_atom_site_label\n_atom_site_fract_x\n_atom_site_fract_y\n_atom_site_fract_z",
            *(f"{s}{n} {x:.10f} {y:.10f} {z:.10f}" for n, (s, (x, y, z)) in enumerate(sites)),
            f"loop_\n_atom_site_moment{mark}label",
            *(f"_atom_site_moment{mark}crystalaxis_{x}" for x in "xyz"),
            *(
                f"{a.symbol}{a.index} " + " ".join(f"{m:.8f}" for m in a.magmom * along_axes)
                for a in atoms[:3]
            ),
            rng.choice(["", "data_powder\nloop_\n_pd_meas_counts\n_pd_calc\n1 2 'damaged"]),
        ]
    )


# The writer, and whether the format has held atoms and moments.
FORMATS = {
    "POSCAR": (poscar, True, False),
    "x.in": (espresso, True, True),
    "x.extxyz": (extxyz, True, True),
    "x.mcif": (magnetic_cif, False, True),
}
