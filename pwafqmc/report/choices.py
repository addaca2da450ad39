"""How a scheme's choices are shown."""

import json
from typing import Any

import numpy as np

from pwafqmc.runs.material import ADJUSTABLE
from pwafqmc.runs.records import Setup
from pwafqmc.settings.reduced import in_users_cell
from pwafqmc.settings.schema import RelaxSettings

_LONGEST_VALUE = 70  # characters


def chosen_settings(setup: Setup, given: RelaxSettings) -> dict[str, Any]:
    """As a config for the same file would have them."""
    reduction = np.eye(3) if setup.basis is None else np.rint(np.linalg.inv(setup.basis))
    worked = np.array(setup.scheme.decided("magnetic_cell") or reduction, dtype=int)
    chosen = in_users_cell(setup.scheme.settings, given, worked)
    return chosen | given.model_dump(mode="json", include=ADJUSTABLE)


def shortened(value: Any) -> str:
    """A decision's value, as a config would have it."""
    text = value if isinstance(value, str) else json.dumps(value).replace('"', "")
    text = f"{value:.4g}" if isinstance(value, float) else text
    return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 4] + " ..."
