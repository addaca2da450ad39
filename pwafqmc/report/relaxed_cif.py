"""relaxed.cif: the standard cell, with the total errors as standard uncertainties."""

import math

import gemmi
import numpy as np

from pwafqmc import __version__
from pwafqmc.crystal.cell import Crystal
from pwafqmc.crystal.symmetry import standard_setting
from pwafqmc.method.terms import Thermal
from pwafqmc.optimize.holding import LATTICE_NAMES
from pwafqmc.runs.outcome import Outcome
from pwafqmc.support.arrays import Array


def with_uncertainty(value: float, error: float, decimals: int = 8) -> str:
    """As in 5.4213(92), to two digits of the error."""
    if error < 1e-6:
        return f"{value:.{decimals}f}"
    decimals = max(0, 1 - math.floor(math.log10(float(f"{error:.1e}"))))
    return f"{value:.{decimals}f}({round(error * 10**decimals)})"


def total_error(entry: dict[str, float]) -> float:
    return math.hypot(entry["error"], entry.get("systematic_error", 0.0))


def relaxed_cif(outcome: Outcome, thermal: Thermal | None = None) -> str:
    crystal = outcome.symmetrised
    setting, lattice = standard_setting(crystal), outcome.conventional_lattice()
    group, block = (
        gemmi.find_spacegroup_by_ops(gemmi.GroupOps(_operations(setting.rotations, setting.translations))),
        gemmi.cif.Block("relaxed"),
    )
    formula, units = crystal.to_atoms().symbols.formula.reduce()
    block.name = formula.format("metal")
    pairs = {
        "_chemical_formula_sum": " ".join(f"{element}{count}" for element, count in formula.count().items()),
        "_cell_formula_units_Z": round(units / abs(np.linalg.det(setting.matrix))),
        "_symmetry_space_group_name_H-M": group.xhm() if group else outcome.group.symbol,
        "_symmetry_Int_Tables_number": setting.number,
    }
    if thermal and thermal.free_energy:
        pairs["_cell_measurement_temperature"] = f"{thermal.temperature_k:g}"
    for name in LATTICE_NAMES:
        entry, kind = lattice[name], "length" if len(name) == 1 else "angle"
        pairs[f"_cell_{kind}_{name}"] = with_uncertainty(entry["value"], total_error(entry), 6)
    for tag, value in pairs.items():
        block.set_pair(tag, gemmi.cif.quote(str(value)))
    listed = block.init_loop("_symmetry_equiv_pos_", ["site_id", "as_xyz"])
    for number, operation in enumerate(_operations(setting.rotations, setting.translations), 1):
        listed.add_row([str(number), f"'{operation.triplet()}'"])

    to_worked = None if outcome.basis is None else np.rint(np.linalg.inv(outcome.basis))

    def standard(moved: Crystal) -> Array:
        """What breaks the symmetry is left out, and so is a shift of all atoms."""
        ideal = outcome.symmetry.impose(moved.in_basis(to_worked)).in_basis(outcome.basis)
        shift = (ideal.fractional - crystal.fractional).mean(axis=0)
        return (ideal.fractional - shift) @ setting.matrix.T + setting.origin

    values, errors = outcome.measure(standard)
    values, errors = np.round(values, 10) % 1 + 0.0, np.hypot(errors, outcome.systematic_error(standard))
    sites = block.init_loop(
        "_atom_site_", ["type_symbol", "label", "fract_x", "fract_y", "fract_z", "occupancy"]
    )
    for number, atom in enumerate(setting.representatives, 1):
        columns = _site(values[atom], errors[atom], setting.rotations, setting.translations)
        sites.add_row([crystal.symbols[atom], f"{crystal.symbols[atom]}{number}", *columns, "1"])
    state = "Relaxed" if outcome.settled else "NOT CONVERGED: the last estimate"
    return (
        f"# {state} by pwafqmc {__version__}. Uncertainties are statistical and systematic together.\n"
        + (
            "# STATIC LATTICE: the quasi-harmonic approximation fails.\n"
            if thermal and thermal.failure
            else ""
        )
        + block.as_string()
    )


def _site(position: Array, errors: Array, rotations: Array, translations: Array) -> list[str]:
    """Rounded, unless that would move it off a special position such as (x, 2x, z)."""
    words = [with_uncertainty(value, error) for value, error in zip(position, errors, strict=True)]

    def fixing(point: Array) -> int:
        moves = rotations @ point + translations - point
        return int((np.abs(moves - np.round(moves)).max(axis=1) < 1e-6).sum())

    if fixing(np.array([float(word.partition("(")[0]) for word in words])) == fixing(position):
        return words
    return [
        f"{x:.7f}" + f"({round(e * 1e7)})" * bool(e >= 1e-6) for x, e in zip(position, errors, strict=True)
    ]


def _operations(rotations: Array, translations: Array) -> list[gemmi.Op]:
    operations = []
    for rotation, translation in zip(rotations, translations, strict=True):
        operations.append(operation := gemmi.Op())
        operation.rot = (rotation * gemmi.Op.DEN).tolist()
        operation.tran = np.rint(translation * gemmi.Op.DEN).astype(int).tolist()
    return operations
