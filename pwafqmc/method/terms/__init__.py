"""The terms of the energy surface, one in each file."""

from pwafqmc.method.terms.cell_limit import CellLimit
from pwafqmc.method.terms.core import FrozenCore
from pwafqmc.method.terms.cutoff_limit import CutoffLimit
from pwafqmc.method.terms.finite_size import DenseCutoff, FiniteSize
from pwafqmc.method.terms.rpa_cell import RPACell
from pwafqmc.method.terms.rpa_cutoff import RPACutoff
from pwafqmc.method.terms.term import Term
from pwafqmc.method.terms.thermal import Thermal
from pwafqmc.method.terms.walk import MainWalk

# A scheme has them in this order. Where two have the same part of the budget, the later one's counts.
TERMS: list[type[Term]] = [
    MainWalk,
    DenseCutoff,
    FiniteSize,
    FrozenCore,
    CellLimit,
    CutoffLimit,
    RPACell,
    RPACutoff,
    Thermal,
]
