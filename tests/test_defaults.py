"""The default scheme's number, from real walks."""

from ase.build import bulk

from pwafqmc import AFQMC
from pwafqmc.planewave.derivatives import Derivatives
from pwafqmc.support.units import STRESS_IN_GPA


def test_default_silicon_has_the_pressure_of_the_convergence_tests():
    """The manual's walks put AFQMC 2.8(3) GPa below LDA: 0.3 in two atoms, and -3.1 for the cell.

    A relaxation by release 9b4fc80 has no pressure at this lattice constant, within 0.6 GPa. It lacks
    the learnt core term, which adds 1.4 GPa. Half the usual walkers reach the target in the shortest walk.
    """
    atoms = bulk("Si", a=5.389)
    atoms.calc = AFQMC(stress_error_gpa=0.6, walkers=16, seed=1, threads=1)
    atoms.get_stress()
    result = atoms.calc._evaluation
    error = -Derivatives(result.errors).pressure * STRESS_IN_GPA
    total, of_dft = (
        Derivatives(vector).pressure * STRESS_IN_GPA for vector in (result.corrected, result.reference)
    )
    assert len(result.contributions) == 6 and error < 0.65
    assert abs(total - of_dft + 2.8) < 3 * (error**2 + 0.3**2) ** 0.5
    assert abs(total - 1.4) < 3 * (error**2 + 0.6**2) ** 0.5
