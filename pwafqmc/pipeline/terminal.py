"""On a terminal, one live line for each material. Everything else that is printed scrolls above those."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

LIVE = "PWAFQMC_LIVE"  # set for the jobs
# A job's progress comes as MARK material MARK text. No text ends that material's line.
MARK = "\x1f"
_END = b"\0\n"


def without_live_line(name: str, text: str) -> str:
    """Text that ends the material's live line, and stays."""
    return f"{MARK}{name}{MARK}\n{text}" if os.environ.get(LIVE) else text


@contextmanager
def live_lines() -> Iterator[None]:
    """All jobs and Snakemake write to standard error, so that is what is taken over."""
    if not sys.stderr.isatty() or os.environ.get("TERM", "dumb") == "dumb":
        yield
        return
    sys.stderr.flush()
    terminal, (source, sink) = os.dup(2), os.pipe()
    reader = threading.Thread(target=_show, args=(source, terminal), daemon=True)
    reader.start()
    os.dup2(sink, 2)
    os.environ[LIVE] = "1"
    try:
        yield
    finally:
        del os.environ[LIVE]
        sys.stderr.flush()
        os.dup2(terminal, 2)
        os.write(sink, b"\n" + _END)
        os.close(sink)
        reader.join()


def _show(source: int, terminal: int) -> None:
    from rich.console import Console, Group
    from rich.live import Live
    from rich.text import Text

    lines: dict[str, str] = {}
    with open(source, "rb") as messages, open(terminal, "w", errors="replace") as screen:
        console = Console(file=screen, highlight=False)
        with Live(
            console=console, auto_refresh=False, transient=True, redirect_stdout=False, redirect_stderr=False
        ) as live:
            for raw in iter(messages.readline, _END):
                text, *progress = raw.decode(errors="replace").rstrip("\n").split(MARK, 2)
                if len(progress) == 2:
                    lines[progress[0]] = progress[1]
                    shown = (Text(line, no_wrap=True, overflow="ellipsis") for line in lines.values() if line)
                    live.update(Group(*shown), refresh=True)
                if text:
                    console.print(Text.from_ansi(text), soft_wrap=True)
