"""What ASE's atoms say of their electrons: charges and magnetic moments."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from pwafqmc.support.arrays import Array
from pwafqmc.support.errors import InputError

if TYPE_CHECKING:
    from ase import Atoms

_ROUNDED_CHARGE = 0.05
# In Bohr magnetons: moments this close are one, and so small a part may stand off the common axis.
_SAME_MOMENT, _CANTING = 0.005, 0.05


def refuse_net_charge(atoms: Atoms) -> None:
    column = "the sum of its column `charge`, `charges` or `initial_charges`"
    stated = {f"its key `{key}`": atoms.info.get(key, 0) for key in ("charge", "total_charge", "tot_charge")}
    for source, charge in {column: _finite(atoms.get_initial_charges(), "charges").sum(), **stated}.items():
        if isinstance(charge, Real) and abs(float(charge)) > _ROUNDED_CHARGE:
            raise InputError(
                f"the structure is a charged cell (net charge {charge:g}), by {source}; a neutral one is "
                "needed, so rename that if it means something else"
            )


def collinear_moments(atoms: Atoms) -> Array | None:
    """None where there are none. Vectors are counted along the first one."""
    moments = _finite(atoms.get_initial_magnetic_moments(), "magnetic moments")
    moments = moments[:, 0] if moments.shape[1:] == (1,) else moments
    if moments.ndim > 1:
        axis = np.linalg.svd(moments, full_matrices=False)[2][0]
        along = moments @ axis
        if np.linalg.norm(moments - np.outer(along, axis), axis=1).max() > _CANTING * min(
            np.abs(along).max(), 1
        ):
            raise InputError("the magnetic order is non-collinear; only collinear order is supported")
        moments = along * np.sign(along[(np.abs(along) > _SAME_MOMENT).argmax()])
    order = np.argsort(np.abs(moments))
    sizes = np.abs(moments)
    for alike in np.split(order, np.flatnonzero(np.diff(sizes[order]) > _SAME_MOMENT) + 1):
        sizes[alike] = round(sizes[alike].mean(), 10) * (sizes[alike].mean() > _SAME_MOMENT)
    return sizes * np.sign(moments) + 0.0 if sizes.any() else None


def _finite(values: Any, what: str) -> Array:
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise InputError(f"the structure has {what} that are not numbers")
    return np.array(values, dtype=float)


def stated_moments(
    symbols: Sequence[str], magmoms: list[float] | dict[str, float] | int, present: Array | None
) -> Array | None:
    """From the setting of that name. An element that it does not name keeps its `present` moments."""
    if isinstance(magmoms, list) and len(magmoms) != len(symbols):
        raise InputError(f"magmoms: has {len(magmoms)} entries for {len(symbols)} atoms")
    values: Any = magmoms
    if isinstance(magmoms, dict):
        kept = np.zeros(len(symbols)) if present is None else present
        values = [magmoms.get(symbol, moment) for symbol, moment in zip(symbols, kept, strict=True)]
    return np.array(values, dtype=float) if np.any(values) else None
