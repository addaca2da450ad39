"""What the next larger bases change in a target: `python -m calibration.convergence [NAME ...]`.

The figures are per cent of the bond, between the curve's outer geometries.
"""

import sys

from calibration.curves import LARGE_CLUSTER, LARGE_MP2, R2SCAN, SMALL_MP2, Curve, basis_limit, plan
from calibration.molecules import MOLECULES
from calibration.records import Records, Stage
from pwafqmc.support.arrays import Array

_TESTED = ("AlH", "NaH", "ClH", "N2", "SiH4", "SiO")


def changes(curve: Curve) -> dict[str, float]:
    molecule = curve.molecule
    dft, second, cluster = (Stage(s.method, s.cardinal + 1) for s in (R2SCAN, LARGE_MP2, LARGE_CLUSTER))
    for step in plan(molecule) + [
        (s, stage) for stage in (dft, second, cluster) for s in molecule.scales[::2]
    ]:
        curve.records.compute(molecule, *step)

    def raised(larger: Stage, usual: Stage, method: str, kind: str = "all") -> Array:
        return curve.core(larger, method, kind, 2) - curve.core(usual, method, kind, 2)

    small, large, largest = (curve.core(stage, "mp2", every=2) for stage in (SMALL_MP2, LARGE_MP2, second))
    parts = {
        "Hartree-Fock": raised(second, LARGE_MP2, "hf"),
        "MP2": basis_limit(large, largest, second.cardinal) - basis_limit(small, large, LARGE_MP2.cardinal),
        "beyond MP2": curve.beyond_mp2(cluster, 2) - curve.beyond_mp2(LARGE_CLUSTER, 2),
    }
    many_body = sum(parts.values())
    for kind in ("accurate", "deep"):
        parts[f"target ({kind})"] = many_body - raised(dft, R2SCAN, "r2scan", kind)
    return {name: float(curve.mean_shift(part)) for name, part in parts.items()}


if __name__ == "__main__":
    records = Records()
    for name in sys.argv[1:] or _TESTED:
        found = changes(Curve(MOLECULES[name], records))
        print(f"{name}: " + ", ".join(f"{part} {shift:+.3f}%" for part, shift in found.items()), flush=True)
