"""Metal or not, and magnetic or not, against the textbook: `python -m benchmarks.crystals.kinds FOLDER`.

It takes the elements among the folder's CIF files through the decisions, the cheapest first. Each result is
added to a file at once, so a second call goes on where the first one stopped.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

from pwafqmc.method.potentials import walked_pseudos
from pwafqmc.probes.rough import Probe
from pwafqmc.runs.material import Material
from pwafqmc.runs.relaxation import set_up
from pwafqmc.settings.presets import NEWEST_DEFAULTS
from pwafqmc.settings.schema import RelaxSettings
from pwafqmc.support.errors import ConvergenceError, InputError
from pwafqmc.support.files import write_atomically

# By element, or by the start of a file's name where its forms differ. All others are metals.
_SEMIMETALS = "As-Arsenic", "Bi-", "C-Graphite", "Sb-", "Sn-Tin-alpha"
_INSULATORS = {"H", "He", "B", "C", "N", "O", "F", "Ne", "Si", "P", "S", "Cl", "Ar", "Ge", "As", "Se", "Br"}
_INSULATORS |= {"Kr", "Te", "I", "Xe"}
_MAGNETS = {"Cr", "Mn", "Fe", "Co", "Ni", "O"}


def textbook(material: Material) -> tuple[str, bool]:
    element = material.crystal.symbols[0]
    kind = "insulator" if element in _INSULATORS else "metal"
    return "semimetal" if material.name.startswith(_SEMIMETALS) else kind, element in _MAGNETS


def decided(material: Material) -> dict[str, Any]:
    started = time.process_time()
    try:
        scheme = set_up(material).scheme
    except (ConvergenceError, InputError) as error:
        return {"kind": f"failed: {error}", "magmoms": None, "seconds": time.process_time() - started}
    kind = {True: "metal", False: "insulator", None: "untested"}[scheme.decided("metal")]
    return {
        "kind": "semimetal" if scheme.decided("semimetal") else kind,
        "magmoms": scheme.decided("magmoms"),
        "seconds": time.process_time() - started,
        "reasons": [each.reason for each in scheme.decisions if each.name == "semimetal"],
        "orders": scheme.decided("magnetic_orders"),
        "warnings": scheme.warnings,
    }


def elements_in(folder: Path) -> list[Material]:
    settings = RelaxSettings.checked({"defaults": NEWEST_DEFAULTS})
    materials = (Material(path.stem, path, settings) for path in sorted(folder.glob("*.cif")))

    def cost(material: Material) -> float:
        return Probe(material.crystal, walked_pseudos(material.crystal.symbols, settings)).coefficients

    return sorted((each for each in materials if len(set(each.crystal.symbols)) == 1), key=cost)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.crystals.kinds", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--results", type=Path, default=Path("results/kinds.json"))
    arguments, misses = parser.parse_args(), []
    done = json.loads(arguments.results.read_text()) if arguments.results.exists() else {}
    materials = elements_in(arguments.folder)
    print("| File | Textbook | Decided | Moments | Seconds | |\n|---|---|---|---|---|---|")
    for material in materials:
        if material.name not in done:
            done[material.name] = decided(material)
            write_atomically(arguments.results, json.dumps(done, indent=1))
        row, (kind, magnetic) = done[material.name], textbook(material)
        agrees = (row["kind"], bool(row["magmoms"])) == (kind, magnetic)
        misses += [material.name] * (not agrees)
        cells = material.name, kind + ", magnetic" * magnetic, row["kind"], str(row["magmoms"] or "")
        print(f"| {' | '.join(cells)} | {row['seconds']:.1f} | {'' if agrees else 'miss'} |", flush=True)
    print(
        f"\n{len(materials) - len(misses)} of {len(materials)} agree. Misses: {', '.join(misses) or 'none'}"
    )


if __name__ == "__main__":
    main()
