"""What a generated potential is known by: its recipe, and the code that generates it.

Its tables cannot serve, since their last digits differ between machines.
"""

import hashlib
from functools import cache
from pathlib import Path

from pwafqmc.pseudo.recipe import Recipe

# This code is known to give the potentials of release 9b4fc80, so stored runs keep their ids. After an edit
# that changes no potential, which `tests/test_identity.py` tests, put the new digest here.
_AS_RELEASED = "9b88dfe4e5e1b308"


def generator_files() -> list[Path]:
    here = Path(__file__).parent
    support = (here.parent / "support" / name for name in ("libxc.py", "mixing.py"))
    return [*sorted((here / "generator").glob("*.py")), here / "recipe.py", here / "potential.py", *support]


@cache
def generator_digest() -> str:
    # As text, so that a checkout's line ends do not count.
    sources = "".join(path.read_text(encoding="utf-8") for path in generator_files())
    return hashlib.sha256(sources.encode()).hexdigest()[:16]


def identity(recipe: Recipe) -> str:
    if generator_digest() == _AS_RELEASED:
        return recipe.digest
    return hashlib.sha256((recipe.digest + generator_digest()).encode()).hexdigest()
