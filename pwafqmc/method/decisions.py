"""The record of every choice that moves a result."""

from dataclasses import dataclass, field
from typing import Any

from pwafqmc.crystal.cell import Crystal
from pwafqmc.settings.schema import AFQMCSettings
from pwafqmc.settings.values import plain


@dataclass(frozen=True)
class Decision:
    name: str  # a setting's, where there is one
    value: Any
    reason: str


@dataclass
class Choices:
    """A scheme in the making."""

    crystal: Crystal
    given: AFQMCSettings
    decisions: dict[str, Decision] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def decide(self, name: str, value: Any, reason: str) -> Any:
        self.decisions[name] = Decision(name, plain(value), reason)
        return value

    def first_that_holds(self, name: str, *rules: tuple[Any, Any, str]) -> Any:
        """Each rule is a condition, a value and a reason."""
        return self.decide(name, *next(choice for holds, *choice in rules if holds))

    def setting(self, key: str, default: Any, reason: str) -> Any:
        """The user's value, or else the `default`, which is called if it is a function."""
        if (written := getattr(self.given, key)) not in (None, "auto"):
            return self.decide(key, written, "It is set in the settings.")
        return self.decide(key, default() if callable(default) else default, reason)

    def add_to_reason(self, name: str, sentence: str) -> None:
        self.decide(name, self[name], f"{self.decisions[name].reason} {sentence}")

    def __getitem__(self, name: str) -> Any:
        return self.decisions[name].value
