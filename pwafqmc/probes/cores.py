"""Soft potentials with their cores put back, for LSDA.

Exchange is not linear in the density, so a potential without the core's overstates spin polarisation. A model
core mends that. Its share of the unpolarised atom's potential is taken out again:

    V_loc + V_xc[valence] - V_xc[valence + core]
"""

from dataclasses import replace
from functools import lru_cache

from ase.data import atomic_numbers

from pwafqmc.dft.atom import solve_atom
from pwafqmc.dft.functionals import exchange_correlation
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.table import soft_recipe


@lru_cache(maxsize=64)
def with_model_core(soft: Pseudopotential) -> Pseudopotential:
    """Of an embedded soft potential."""
    from pwafqmc.pseudo.generator.atom import solve_all_electron
    from pwafqmc.pseudo.generator.core import model_core

    recipe = soft_recipe(soft.element)
    if not recipe.core or not soft.converged_cutoff_ry:
        return soft
    atom = solve_all_electron(atomic_numbers[soft.element], recipe.core + recipe.valence, recipe.functional)
    core = model_core(atom, recipe.core, soft.converged_cutoff_ry)[0, : len(soft.radii)]
    valence = solve_atom(soft).density(soft.radii)
    without, within = (exchange_correlation("lda", n, 1.0).potential for n in (valence, valence + core))
    return replace(soft, local=soft.local + without - within, core_density=core)
