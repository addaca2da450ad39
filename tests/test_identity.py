"""A generated potential is known by its recipe and by the code that generates it."""

import shutil

import numpy as np
import pytest

from pwafqmc.method.terms import FrozenCore
from pwafqmc.pseudo import embedded, identity
from pwafqmc.pseudo.library import load_pseudos
from pwafqmc.runs.records import Run
from tests.cases import DATA


def test_the_generator_still_gives_the_released_potentials(tmp_path):
    shutil.unpack_archive(DATA / "format-1-levels-finished.tar.xz", tmp_path, filter="data")
    scheme = Run(next(tmp_path.glob("results/Si/runs/*/structure.h5")).parent).setup.scheme
    q_squared = np.linspace(0, 30, 50)
    for name, stored in (("soft", scheme.main.pseudos), ("r2scan", scheme.term(FrozenCore).accurate)):
        fresh, old = load_pseudos(["Si"], {}, f"embedded:{name}")["Si"], stored["Si"]
        np.testing.assert_allclose(*(p.local_form_factor(q_squared)[0] for p in (fresh, old)), atol=1e-3)
        projected = ((p.projector_form_factors(q_squared)[0], p.couplings) for p in (fresh, old))
        np.testing.assert_allclose(*(rows.T @ couplings @ rows for rows, couplings in projected), atol=1e-2)
        assert fresh.digest == old.digest, "the potentials hold, so give `_AS_RELEASED` the new digest"


@pytest.mark.parametrize("edited", ["assembly.py", "recipe.py", "libxc.py"])
def test_an_edit_of_the_generator_changes_a_potentials_identity(edited, tmp_path, monkeypatch):
    recipe = embedded.embedded_recipe("H", embedded.SOFT)
    before = embedded.embedded_potential(recipe).digest
    copies = [
        shutil.copy(path, tmp_path / f"{n}-{path.name}") for n, path in enumerate(identity.generator_files())
    ]
    (changed,) = (path for path in copies if path.name.endswith(edited))
    changed.write_text(changed.read_text() + "CHANGED = True\n")
    monkeypatch.setattr(identity, "generator_files", lambda: copies)
    monkeypatch.setattr(identity, "generator_digest", identity.generator_digest.__wrapped__)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert embedded.embedded_potential.__wrapped__(recipe).digest != before
