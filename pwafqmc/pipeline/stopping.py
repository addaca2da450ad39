"""Makes SIGTERM and Ctrl-C end a run soon, whenever they come and whichever of its processes they reach."""

import signal
import threading
import time
from contextlib import suppress
from queue import SimpleQueue
from types import FrameType

import psutil

_SECONDS_BETWEEN_SIGNALS = 2.0


def stop_on_signals(with_jobs: bool) -> None:
    """Call this in the main thread, once Snakemake has set its handler."""
    received: SimpleQueue[int] = SimpleQueue()
    earlier = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

    def handle(number: int, frame: FrameType | None) -> None:
        received.put(number)
        if number == signal.SIGINT:
            signal.default_int_handler(number, frame)

    def stop() -> None:
        # Snakemake's handler takes a lock that the main thread often holds, and would wait there for ever.
        if received.get() == signal.SIGTERM and callable(graceful := earlier[signal.SIGTERM]):
            graceful(signal.SIGTERM, None)
        # A job that was just starting, or just between two walks, has missed the signal.
        while with_jobs:
            time.sleep(_SECONDS_BETWEEN_SIGNALS)
            _terminate_jobs()

    threading.Thread(target=stop, daemon=True).start()
    for number, handler in earlier.items():
        if callable(handler):
            signal.signal(number, handle)


def _terminate_jobs() -> None:
    """A job's first process passes the signal on, unless it is a shell. The job server takes no notice."""
    for child in psutil.Process().children():
        with suppress(psutil.Error):
            for process in child.children() if child.name() in ("bash", "sh") else [child]:
                process.terminate()
