"""The conditions under which a CIF's structure was measured. They are only shown, so none is an error."""

from contextlib import suppress

from pwafqmc.crystal.readers.cif.block import Block, number
from pwafqmc.support.errors import InputError

# The cell's own comes first: it may have been measured apart from the intensities.
_TEMPERATURES = "_cell_measurement_temperature", "_cell_measurement_temp", "_diffrn_ambient_temperature"


def cif_temperature(text: str) -> float | None:
    """In kelvin."""
    block = Block.with_structure(text, [])
    for tag in _TEMPERATURES:
        with suppress(InputError):
            if (value := number(block.word(tag), tag)) >= 0:
                return value
    return None
