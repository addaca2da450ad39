"""What each of RPA's own approximations leaves: `python -m benchmarks.base.convergence Si NaCl`.

Each row is the change of the default terms when one thing is made stricter.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

from benchmarks.base.walks import crystal_named, readings
from pwafqmc.crystal.cell import Crystal, width_of
from pwafqmc.crystal.geometries import Geometries
from pwafqmc.crystal.meshes import wide_mesh
from pwafqmc.method.resolve import resolve
from pwafqmc.method.scheme import Scheme
from pwafqmc.method.terms import RPACell, RPACutoff
from pwafqmc.method.terms.term import weighted_sum
from pwafqmc.rpa.truncation import Edge, Truncation
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.support.arrays import Array


def _further(truncation: Truncation, factor: float) -> Truncation:
    def moved(edge: Edge) -> Edge:
        return replace(edge, end=edge.end * factor**0.5)

    transitions = truncation.transitions and moved(truncation.transitions)
    return replace(truncation, transfers=moved(truncation.transfers), transitions=transitions)


def stricter(scheme: Scheme, crystal: Crystal) -> Iterator[tuple[str, RPACell | RPACutoff]]:
    cell, cutoff = scheme.term(RPACell), scheme.term(RPACutoff)
    mesh, edges = cell.design, cutoff.design
    matrix, twist = wide_mesh(crystal.cell, 1.3 * width_of(mesh.bulk.supercell @ crystal.cell))
    of_the_cell = {
        "a mesh at least 1.3 times as wide": {
            "bulk": replace(mesh.bulk, supercell=matrix, twists=twist[None])
        },
        "the cell's transfers up to 1.5 times the energy": {"truncation": _further(mesh.truncation, 1.5)},
    }
    ends = {key: getattr(edges, key) for key in ("whole", "lower", "upper")}
    of_the_cutoff = {
        "1.4 times the high cutoff": {
            "high_ecut_ry": 1.4 * edges.high_ecut_ry,
            **{key: _further(ends[key], 1.4) for key in ("lower", "upper")},
        },
        "twice the frequencies": {key: replace(each, spacing=each.spacing / 2) for key, each in ends.items()},
    }
    for term, table in ((cell, of_the_cell), (cutoff, of_the_cutoff)):
        for label, changes in table.items():
            yield label, replace(term, design=replace(term.design, **changes))


def value(scheme: Scheme, term: RPACell | RPACutoff, crystal: Crystal) -> Array:
    vectors = term.calculations(scheme)[0].run(Geometries.single(crystal)).vectors
    return readings(3 * len(crystal) + 7) @ weighted_sum(term.weights(scheme, crystal), vectors)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        crystal = crystal_named(name)
        scheme = resolve(crystal, AFQMCSettings.checked({"supercell": 1}))
        usual = {kind: value(scheme, scheme.term(kind), crystal) for kind in (RPACell, RPACutoff)}
        for label, term in stricter(scheme, crystal):
            energy, pressure, shear = value(scheme, term, crystal) - usual[type(term)]
            print(f"{name}, {label}: {energy:.1f} mHa, {pressure:.2f} GPa, shear {shear:.2f} GPa", flush=True)
