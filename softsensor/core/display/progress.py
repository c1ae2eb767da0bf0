"""Progress of long work: a bar on a terminal, silence in a pipe."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from softsensor.core.display.text import printable

_QUIET_SECONDS = 0.5
_terminal = threading.Lock()


class Progress:
    """What :func:`progress` yields."""

    def __init__(self, description: str, total: float | None, visible: bool) -> None:
        self._description, self._total, self._visible = description, total, visible
        self._done, self._status = 0.0, ""
        self._show_at = time.monotonic() + _QUIET_SECONDS
        self._bar: Any = None

    def advance(self, amount: float = 1, status: str | None = None) -> None:
        """Count ``amount`` of the total as done, and show ``status`` beside the bar."""
        self._done += amount
        self._status = self._status if status is None else status
        if not self._visible or time.monotonic() < self._show_at:
            return
        if self._bar is None:
            self._bar = self._start()
        self._bar.update(self._bar.task_ids[0], completed=self._done, status=printable(self._status))

    def _start(self) -> Any:
        from rich import progress as bars
        from rich.console import Console

        bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(),
            bars.TimeElapsedColumn(),
            bars.TextColumn("{task.fields[status]}", markup=False),
            console=Console(stderr=True),
            transient=True,
            redirect_stdout=False,
        )
        bar.add_task(printable(self._description), total=self._total, status="")
        bar.start()
        return bar

    def close(self) -> None:
        """Take the bar off the terminal."""
        if self._bar is not None:
            self._bar.stop()


@contextmanager
def progress(description: str, total: float | None = None) -> Iterator[Progress]:
    """Show a bar on a terminal once work has lasted half a second. Only the outermost one shows."""
    visible = sys.stderr is not None and sys.stderr.isatty() and _terminal.acquire(blocking=False)
    bar = Progress(description, total, visible)
    try:
        yield bar
    finally:
        bar.close()
        if visible:
            _terminal.release()
