"""The kinds of values that settings take, and the forms that users write them in."""

from os import PathLike, fspath
from typing import Annotated, Any, Literal

import numpy as np
from ase.data import atomic_numbers
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
)


def plain(value: Any) -> Any:
    """Lists, numbers and strings in place of arrays, NumPy scalars and paths."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, PathLike):
        return fspath(value)
    if isinstance(value, str) and value == "None":  # YAML has only `null`, but people type this
        return None
    return plain(value.kpts) if hasattr(value, "kpts") else value


def _not_a_switch(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


def pseudos_by_element(value: Any) -> Any:
    """One name or folder stands for all elements."""
    if not isinstance(value, dict):
        return {} if value is None else {"default": value}
    keys = {key: "default" if key == "default" else str(key).strip().capitalize() for key in value}
    for written, key in keys.items():
        if key != "default" and not atomic_numbers.get(key):
            raise ValueError(f"{written!r} is not an element symbol")
    return {keys[written]: choice for written, choice in value.items()}


def _as_matrix(value: Any) -> Any:
    array = np.array(value, dtype=object)
    if value is None:
        return None
    if array.shape not in ((), (3,), (3, 3)) or any(type(entry) is not int for entry in array.flat):
        raise ValueError("a size such as 2 or [2, 2, 1], or a 3 x 3 matrix of whole numbers, is needed")
    if any(abs(entry) > 20 for entry in array.flat) or (array.ndim < 2 and min(array.flat) < 1):
        raise ValueError("a size runs from 1 to 20, and a matrix entry from -20 to 20")
    matrix = array.astype(int) if array.ndim == 2 else np.eye(3, dtype=int) * array.astype(int)
    if abs(np.linalg.det(matrix)) < 0.5:
        raise ValueError("the matrix is singular")
    return matrix.tolist()


def as_list(value: Any) -> Any:
    words = value.replace(",", " ").split() if isinstance(value, str) else value
    return sorted({str(word).strip().lower() for word in words}) if isinstance(words, list) else words


def not_a_grid(twist: tuple[float, ...] | None) -> tuple[float, ...] | None:
    if twist and any(twist) and not any(entry % 1 for entry in twist):
        raise ValueError("whole numbers are the Gamma point; for a grid of that size, write `twists`")
    return twist


def _with_true_switches(points: Any) -> Any:
    """ASE would take any word for true."""
    for key in ("gamma", "even"):
        if isinstance(points, dict) and points.get(key) not in (None, True, False):
            raise ValueError(f"`{key}` needs true or false, without quotes")
    return points


def of_elements(value: Any) -> Any:
    if isinstance(value, dict) and "default" in value:
        raise ValueError("'default' is not an element symbol")
    return pseudos_by_element(value) if isinstance(value, dict) else value


def distinct(pressures: float | list[float]) -> float | list[float]:
    return sorted(set(pressures)) if isinstance(pressures, list) else pressures


Number = Annotated[float, BeforeValidator(_not_a_switch)]
Moment = Annotated[Number, Field(ge=-20, le=20)]
Pressure = Annotated[Number, Field(ge=-100, le=10_000)]
Pressures = Annotated[list[Pressure], Field(min_length=1)]
Points = Annotated[Any, AfterValidator(_with_true_switches)]
CellParameter = Literal["a", "b", "c", "alpha", "beta", "gamma"]
Word = BeforeValidator(lambda value: str(value).strip().lower())
Supercell = Annotated[list[list[int]] | None, BeforeValidator(_as_matrix)]
Positive = Annotated[Number, Field(gt=0)]
Extent = bool | Literal["pressure"] | None  # of an extrapolation; true takes in forces and shear
Count = Annotated[int, BeforeValidator(_not_a_switch), Field(gt=0)]
