"""The namelists and cards of a Quantum ESPRESSO input."""

import re
from typing import NamedTuple

from pwafqmc.crystal.readers.numbers import number
from pwafqmc.support.errors import InputError

_TOKEN = re.compile(
    r"""[\s,]+ | [!#][^\n]* | (?P<end>/|[&$]end\b)
    | (?P<key>[a-z]\w{0,60}) \s* (?:\( (?P<index>[-\d\s,:]{1,40}) \))? \s* =
    | (?P<value>'[^'\n]*'|"[^"\n]*"|[^\s,/!='"&]+)""",
    re.VERBOSE | re.IGNORECASE,
)
_CARD = re.compile(
    r"\s*(ATOMIC_(?:SPECIES|POSITIONS|FORCES|VELOCITIES)|(?:ADDITIONAL_)?K_POINTS|(?:REF_)?CELL_PARAMETERS"
    r"|OCCUPATIONS|CONSTRAINTS|HUBBARD|SOLVENTS|TOTAL_CHARGE|AUTOPILOT|PLOT_WANNIER|WANNIER_AC|EOF|(?:BEGIN|END)\w*)\b(.*)",
    re.IGNORECASE,
)


class Card(NamedTuple):
    option: str
    rows: list[list[str]]


class Input:
    """An array's entries have keys such as celldm(1)."""

    def __init__(self, text: str) -> None:
        self.values: dict[str, str] = {}
        self.cards: dict[str, Card] = {}
        self.namelists: set[str] = set()
        opening, place, outside = re.compile(r"^[ \t]*&[ \t]*(\w+)", re.MULTILINE), 0, []
        while found := opening.search(text, place):
            if found[1].lower() in self.namelists:
                raise InputError(f"has two &{found[1][:40]} namelists: put one calculation in each file")
            self.namelists.add(found[1].lower())
            outside.append(text[place : found.start()])
            place = self._read_namelist(text, found)
        self._read_cards("\n".join([*outside, text[place:]]))

    def real(self, key: str) -> float:
        """Zero if it is not given, as in pw.x."""
        return number(self.values.get(key, "0"), key)

    def whole(self, key: str) -> int:
        if key not in self.values:
            raise InputError(f"&system lacks {key}")
        if self.real(key) % 1:
            raise InputError(f"{key} is not a whole number: {self.values[key]!r}")
        return int(self.real(key))

    def is_true(self, key: str) -> bool:
        return self.values.get(key, "").lstrip(".").lower().startswith("t")

    def _read_namelist(self, text: str, opening: re.Match[str]) -> int:
        """Returns where it ends."""
        place, key, index = opening.end(), "", 1
        while (token := _TOKEN.match(text, place)) and not token["end"]:
            place = token.end()
            if token["key"]:
                first = (token["index"] or "").partition(":")[0].strip()
                key, index = token["key"].lower(), int(first) if first.isdigit() else 1
            elif token["value"]:
                repeated = re.fullmatch(r"([0-9]{1,2})\*(.+)", token["value"])
                for value in [repeated[2]] * int(repeated[1]) if repeated else [token["value"].strip("'\"")]:
                    self.values |= dict.fromkeys([f"{key}({index})", *[key] * (index == 1)], value)
                    index += 1
        # A slash within a value would end the namelist early, and leave the rest unread.
        if not token or re.match(r"[^\s!#&]", text[token.end() : token.end() + 1]):
            line = text.count("\n", 0, place) + 1
            raise InputError(
                f"line {line}: the namelist &{opening[1][:40]} is broken, or lacks its closing /"
            )
        return token.end()

    def _read_cards(self, text: str) -> None:
        rows: list[list[str]] = []
        for line in text.split("\n"):
            line = re.split("[!#]", line)[0]
            if header := _CARD.match(line):
                name, rows = header[1].upper(), []
                if name in self.cards and name in ("ATOMIC_POSITIONS", "CELL_PARAMETERS", "ATOMIC_SPECIES"):
                    raise InputError(f"has {name} twice: put one structure in each file")
                self.cards[name] = Card(re.sub(r"[(){}\[\]]", " ", header[2]).strip().lower(), rows)
            elif words := line.replace(",", " ").split():
                rows.append(words)
