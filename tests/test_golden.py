"""A number of `defaults` stands for one way of resolving every crystal."""

import json

import pytest

from tests.golden import CASES, described, golden_file, material_of


def flattened(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, item in entries for name, leaf in flattened(item, f"{path}/{key}").items()}


@pytest.mark.parametrize("defaults", [1, 2, 3])
@pytest.mark.parametrize("name", CASES)
def test_a_crystal_resolves_as_it_did(name, defaults, tmp_path):
    expected = json.loads(golden_file(defaults).read_text())[name]
    found = described(material_of(name, tmp_path, defaults=defaults))
    # A later release may add settings.
    found["settings"] = {key: found["settings"][key] for key in expected["settings"]}
    assert {walk.pop("pace") for walk in found["walks"]} == {1}
    assert flattened(found) == pytest.approx(flattened(expected), abs=2e-4)
