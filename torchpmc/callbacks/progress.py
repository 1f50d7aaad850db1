"""A run's progress on standard error."""

from __future__ import annotations

import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING

from ..core.diagnostics import Iteration
from ..results import Result
from ..results.formatting import with_error
from ..training.callback import Callback

if TYPE_CHECKING:
    from rich.progress import Progress

    from ..training.run import Run

_SECONDS_BETWEEN_LINES = 30.0


class ProgressBar(Callback):
    """Show a live bar on a terminal; in a log or a notebook, a plain line every half minute."""

    def __init__(self) -> None:
        self._bar: Progress | None = None
        self._last_line = 0.0

    def prepare(self, run: Run) -> None:
        self._last_line = time.monotonic()
        if run.ranks.is_main:
            self._bar = _started_bar()

    def on_start(self, run: Run) -> None:
        if run.history:
            self._update(run.progress, f"resuming after iteration {len(run.history)}")

    def on_iteration(self, run: Run, iteration: Iteration) -> None:
        text = _status(run, iteration)
        self._update(run.progress, text)
        if time.monotonic() - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._print(run, text)

    def on_end(self, run: Run, result: Result) -> None:
        text = _status(run, result)
        self._update(run.progress if result.stop_reason == "interrupted" else 1.0, text)
        self._print(run, text)

    def close(self) -> None:
        if self._bar is not None:
            with suppress(OSError):  # the terminal has gone
                self._bar.stop()
            self._bar = None

    def _update(self, share: float, text: str) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=share, description=text)

    def _print(self, run: Run, text: str) -> None:
        self._last_line = time.monotonic()
        if self._bar is None and run.ranks.is_main and sys.stderr is not None:
            with suppress(OSError):  # a closed pipe must not end the run
                print(text.replace("±", "+/-"), file=sys.stderr, flush=True)


def _status(run: Run, latest: Iteration | Result) -> str:
    evidence = with_error(latest.log_evidence, latest.log_evidence_se)
    return f"iteration {len(run.history)}  ESS {latest.ess:,.0f}  log Z {evidence}"


def _started_bar() -> Progress | None:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, force_jupyter=False)
    if not (console.file.isatty() and console.is_interactive):
        return None
    bar = progress.Progress(
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}", markup=False),
        console=console,
        refresh_per_second=4,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task("starting", total=1.0)
    bar.start()
    console.show_cursor(True)  # a killed run could not bring it back
    return bar
