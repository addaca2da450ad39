"""The project's config file: settings for all materials, and overrides for some."""

import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.errors import InputError
from pwafqmc.support.textfiles import read_text

CONFIG_FILE = Path("config/config.yaml")


@dataclass(frozen=True)
class Config:
    source: str  # what a message about a setting should name
    common: RelaxSettings
    materials: Mapping[str, RelaxSettings]

    @classmethod
    def read(
        cls, path: Path = CONFIG_FILE, overrides: Mapping[str, Any] | None = None, origin: str = ""
    ) -> "Config":
        """`overrides` come from the command line, which `origin` names. With no file, all is default."""
        values = _parse(path) if path.exists() else {}
        config = cls._checked(values, str(path))
        return cls._checked(_merged(values, overrides), origin) if overrides else config

    @classmethod
    def _checked(cls, values: dict[str, Any], source: str) -> "Config":
        common = {key: value for key, value in values.items() if key != "materials"}
        entries, where = values.get("materials") or {}, source
        try:
            settings, materials = RelaxSettings.checked(common, also_known=["materials"]), {}
            if not isinstance(entries, dict) or not all(isinstance(e, dict | None) for e in entries.values()):
                raise InputError("`materials` needs the form {name: {setting: value}}")
            for name, overrides in entries.items():
                where = f"{source}: materials: {name}"
                materials[_canonical(name)] = RelaxSettings.checked(_merged(common, overrides or {}))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        return cls(source, settings, materials)

    def settings(self, name: str) -> RelaxSettings:
        return self.materials.get(_canonical(name), self.common)

    def unmatched(self, names: Collection[str], only_like: str | None = None) -> list[str]:
        """The entries under `materials` that have no structure. Raises if one looks like a misspelt name."""
        known = {_canonical(name) for name in names}
        without_entry = {
            name.lower(): name
            for name in known - set(self.materials)
            if not only_like or name == _canonical(only_like)
        }
        unmatched = [entry for entry in self.materials if entry not in known]
        for entry in unmatched:
            if similar := get_close_matches(
                entry.lower().removesuffix(".cif"), without_entry, n=1, cutoff=0.8
            ):
                hint = f"did you mean {without_entry[similar[0]]!r}?"
                raise InputError(f"{self.source}: materials: no structure is named {entry!r}; {hint}")
        return unmatched


def _canonical(name: Any) -> str:
    # macOS stores an accented letter in a file name as two characters.
    return unicodedata.normalize("NFC", str(name))


def _merged(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    merged = {**base, **overrides}
    for one, other in (("twist", "twists"), ("twists", "twist")):
        if one in overrides and other not in overrides:
            merged.pop(other, None)
    if isinstance(overrides.get("pseudos"), dict) and base.get("pseudos"):
        inherited = base["pseudos"] if isinstance(base["pseudos"], dict) else {"default": base["pseudos"]}
        merged["pseudos"] = {**inherited, **overrides["pseudos"]}
    if isinstance(overrides.get("materials"), dict) and base.get("materials"):
        merged["materials"] = dict(base["materials"])
        for name, entry in overrides["materials"].items():
            earlier = merged["materials"].get(str(name)) or {}
            merged["materials"][str(name)] = _merged(earlier, entry) if isinstance(entry, dict) else entry
    return merged


class _Loader(yaml.SafeLoader):
    """Keys stay text, so a material may be called 0010, and none may be given twice."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"{key.value!r} is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
                key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path, may_be_empty=True)
    try:
        values = yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f" line {error.problem_mark.line + 1}:" if error.problem_mark else ""
        raise InputError(f"{path}:{line} {error.problem}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{path}: is not valid YAML: {str(error).splitlines()[0]}") from None
    if not isinstance(values, dict | None):
        raise InputError(f"{path}: needs lines of the form `setting: value`")
    return values or {}
