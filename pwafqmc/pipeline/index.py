"""The page that lists every material."""

from pwafqmc.report.pages import index_page
from pwafqmc.runs.material import RESULTS
from pwafqmc.support.files import write_atomically
from pwafqmc.support.locks import exclusive

PHASES = RESULTS / "phases.json"


def write_index() -> None:
    with exclusive(RESULTS / ".lock-index"):
        if (summaries := list(RESULTS.glob("*/summary.json"))) or PHASES.exists():
            write_atomically(RESULTS / "index.html", index_page(summaries, PHASES))
        else:
            (RESULTS / "index.html").unlink(missing_ok=True)
