"""The embedded potentials. Each is generated in about a second, once per machine."""

import io
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cache
from zipfile import BadZipFile

import numpy as np

from pwafqmc.pseudo.identity import generator_digest, identity
from pwafqmc.pseudo.potential import Pseudopotential
from pwafqmc.pseudo.recipe import Recipe
from pwafqmc.pseudo.table import ELEMENTS, accurate_recipe, soft_recipe
from pwafqmc.support.errors import InputError, StorageError
from pwafqmc.support.files import cache_folder, write_atomically
from pwafqmc.support.libxc import NAMES
from pwafqmc.support.parallel import thread_pool

PREFIX = "embedded:"
SOFT = PREFIX + "soft"


def accurate_name(functional: str) -> str:
    return PREFIX + ("lda" if functional == "kzk" else functional)


def embedded_recipe(element: str, name: str) -> Recipe:
    if element not in ELEMENTS:
        raise InputError(f"there is no pseudopotential {name!r} for {element}: use 'gth', or give a file")
    recipes = {SOFT: soft_recipe(element)} | {accurate_name(xc): accurate_recipe(element, xc) for xc in NAMES}
    if name not in recipes:
        raise InputError(f"there is no pseudopotential {name!r}, only {', '.join(recipes)}")
    return recipes[name]


@cache
def embedded_potential(recipe: Recipe) -> Pseudopotential:
    path = (
        cache_folder() / f"potentials-{generator_digest()}" / f"{recipe.element}-{identity(recipe)[:16]}.npz"
    )
    with suppress(OSError, ValueError, EOFError, BadZipFile), np.load(io.BytesIO(path.read_bytes())) as saved:
        fields = {name: table if table.ndim else table.item() for name, table in saved.items()}
        return Pseudopotential(**fields | {"angular_momenta": tuple(saved["angular_momenta"].tolist())})
    from pwafqmc.pseudo.generator.assembly import generate

    with thread_pool(1):
        pseudo = replace(generate(recipe), digest=identity(recipe))
    buffer = io.BytesIO()
    np.savez(buffer, **{name: value for name, value in asdict(pseudo).items() if value is not None})
    # Without a cache, every process spends that second.
    with suppress(StorageError):
        write_atomically(path, buffer.getvalue())
    return pseudo
