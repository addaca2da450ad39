"""What a dozen unlike crystals resolve to. `python -m tests.golden N` writes the file of `defaults: N`.

A released number's file is never written again: a change that moves it needs the next number.
"""

import json
import sys
import tempfile
from pathlib import Path

import ase.io
import numpy as np
from ase.build import bulk
from ase.spacegroup import crystal as ase_crystal

from pwafqmc.method.terms import FiniteSize, FrozenCore
from pwafqmc.runs.material import Material
from pwafqmc.runs.relaxation import set_up
from pwafqmc.settings.schema import RelaxSettings
from tests.cases import DATA, REPOSITORY

WURTZITE = bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382)
RUTILE = ase_crystal(
    "TiO", [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90]
)
CASES = {
    "Si": (bulk("Si", a=5.43), {}),
    "NaCl": (bulk("NaCl", "rocksalt", a=5.6), {}),
    "LiH": (bulk("LiH", "rocksalt", a=4.0), {}),
    "Al": (bulk("Al", a=4.05), {}),
    "Mg": (bulk("Mg", a=3.21, c=5.21), {}),
    "Fe": (bulk("Fe", a=2.87), {"magmoms": [2.2]}),
    "AlN": (WURTZITE, {}),
    "TiO2": (RUTILE, {}),
    "BP_accurate": (bulk("BP", "zincblende", a=4.54), {"quality": "accurate"}),
    "C_quick": (bulk("C", a=3.57), {"quality": "quick"}),
    "Si_distorted": (ase.io.read(REPOSITORY / "structures/Si_distorted.cif"), {"max_seconds": 60}),
    "AlN_atoms": (WURTZITE, {"relax": "atoms", "ecut_ry": 10, "supercell": [2, 1, 1]}),
    "Si_twist": (bulk("Si", a=5.43), {"twist": [0.5, 0.5, 0.5], "pseudos": "gth", "timestep": 0.05}),
}


def golden_file(defaults):
    return DATA / f"schemes-{defaults}.json"


def material_of(name, folder, **more):
    atoms, settings = CASES[name]
    # Our own text, since the run's id is a hash of it.
    rows = [" ".join(f"{x:.10f}" for x in row) for row in (*atoms.cell, *atoms.get_scaled_positions())]
    header = [name, "1", *rows[:3], " ".join(atoms.symbols), "1 " * len(atoms), "Direct"]
    (path := folder / f"{name}.vasp").write_text("\n".join([*header, *rows[3:]]) + "\n")
    return Material(name, path, RelaxSettings.checked(settings | more))


def described(material):
    setup = set_up(material)
    scheme, crystal = setup.scheme, setup.crystal
    vector = np.cos(np.arange(3 * len(crystal) + 7)) / np.append(1, np.full(3 * len(crystal) + 6, 100))
    walks = [
        {
            "copies": walk.level.copies,
            "ecut_ry": walk.level.ecut_ry,
            "twist": walk.level.twists[walk.twist].tolist(),
            **vars(walk.level.plan),
            "pressure_only": walk.level.pressure_only,
            "weighted": (100 * weight @ vector)[[0, 3, -4, -1]].round(6).tolist(),
        }
        for walk, weight in zip(scheme.walks, scheme.walk_weights(crystal), strict=True)
    ]
    core, order = scheme.term(FrozenCore), scheme.main.magnetism
    return json.loads(
        json.dumps(
            {
                "run": material.run_id,
                "settings": {key: value for key, value in scheme.settings.items() if value is not None},
                "dense_points": len(scheme.term(FiniteSize).points),
                "core": [core.ecut_ry, len(core.points), core.deep and core.deep.ecut_ry]
                if core.accurate
                else None,
                "magnetism": order and [scheme.main.unpaired, order.hubbard_ev],
                "walks": walks,
            }
        )
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = [
            f"{json.dumps(name)}: "
            + json.dumps(described(material_of(name, Path(scratch), defaults=int(sys.argv[1]))))
            for name in CASES
        ]
    golden_file(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
