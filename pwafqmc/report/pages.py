"""The pages. Every value passes through Jinja's escaping, so users' text stays text."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from pwafqmc.support.errors import InputError
from pwafqmc.support.libxc import NAMES


def with_uncertainty(value: float, error: float, systematic_error: float = 0.0) -> str:
    """Rounded to two digits of the total error."""
    error = math.hypot(error, systematic_error)
    if error < 1e-7:
        return f"{value:.4f}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def material_page(run_folder: Path) -> str:
    from pwafqmc.report import figures, structures
    from pwafqmc.report.choices import all_decisions, shortened
    from pwafqmc.report.methods import methods_paragraph
    from pwafqmc.runs.outcome import Outcome
    from pwafqmc.runs.records import Run

    run, summary = Run(run_folder), _read(run_folder / "summary.json")
    outcome, steps = Outcome.of(run, summary["converged"]), [run.step(n + 1) for n in range(summary["steps"])]
    scheme, studies = run.setup.scheme, {}
    for path in sorted(
        run_folder.parents[1].glob("studies/*/findings.json"), key=lambda path: path.stat().st_mtime
    ):
        if (findings := _read(path))["run"] == summary["run"]:
            studies[findings["study"]] = {
                **findings,
                "plot": figures.data_uri(path.with_name("plot.png").read_bytes()),
            }
    return _render(
        "material.html",
        summary=summary,
        budget=summary.get("error_budget"),
        functionals=summary.get("dft") or {},
        core=summary.get("core_correction"),
        structures=structures.before_and_after(run.setup.crystal, outcome.worked, outcome.drawn_cell),
        convergence=figures.convergence(steps, outcome, summary["averaged_steps"]) if steps else None,
        methods=methods_paragraph(run.setup, outcome.worked, summary),
        decisions=[(each.name, shortened(each.value), each.reason) for each in all_decisions(scheme)],
        studies=studies.values(),
    )


def index_page(summaries: Iterable[Path], phases: Path) -> str:
    entries = [(quote(path.parent.name), _read(path)) for path in sorted(summaries)]
    compositions = _read(phases)["compositions"] if phases.exists() else {}
    if compositions:
        from pwafqmc.report.phases import METHODS, enthalpy_plot, shown_methods

        for group in compositions.values():
            methods = {METHODS[m]: group[m] for m in shown_methods(group)}
            if static := group.get("static"):
                methods |= {f"{METHODS[m]}, static": static[m] for m in shown_methods(static)}
            group.update(plot=enthalpy_plot(group), methods=methods)
    return _render("index.html", entries=entries, compositions=compositions)


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        raise InputError(f"{path}: is damaged; delete it to have it written again") from None


def _with_code(text: str) -> Markup:
    """Our messages put settings between backticks."""
    pieces = enumerate(text.split("`"))
    return Markup().join(Markup("<code>{}</code>").format(piece) if n % 2 else piece for n, piece in pieces)


def _render(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader("pwafqmc.report"), autoescape=True, undefined=StrictUndefined
    )
    environment.filters["with_code"] = _with_code
    environment.globals.update(measured=with_uncertainty, functional_names=NAMES)
    return environment.get_template(template).render(**values)
