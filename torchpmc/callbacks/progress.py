"""A run's progress, on standard error or in a notebook's cell."""

from __future__ import annotations

import math

from ..core.diagnostics import Iteration
from ..results import Result
from ..results.formatting import with_error
from ..training.callback import Callback
from ..training.run import Run
from .display import Display, Status


class ProgressBar(Callback):
    """Show the time, the stage, the evaluations and the latest estimates, from the first second.

    A terminal and a notebook get one live line. A log gets a plain line at each new stage, and
    at least one every half minute.
    """

    _display: Display | None = None
    _run: Run

    def prepare(self, run: Run) -> None:
        self._run = run
        if run.ranks.is_main:
            self._display = self._open()
            self._display.start()

    def on_end(self, run: Run, result: Result) -> None:
        if self._display is not None:
            cost = f"{result.num_evaluations:,} evaluations  {self._display.clock}"
            share = run.progress if result.stop_reason == "interrupted" else 1.0
            self._display.stop(f"{_estimates(len(run.history), result)}  {cost}", share)

    def close(self) -> None:
        if (display := self._display) is not None:
            self._display = None
            stage, detail, share = self._status()
            # After an error, a live line stays to show how far the run came.
            shown = self._run.history and not display.is_log
            display.stop(f"{display.clock}  {stage}  {detail}" if shown else None, share)

    def _open(self) -> Display:
        return Display(self._status)

    def _status(self) -> Status:
        """Called from the display's thread, so it only reads."""
        run = self._run
        detail = f"{run.num_evaluations:,} evaluations"
        if latest := run.history[-1:]:
            detail += f"  {_estimates(latest[0].index + 1, latest[0])}"
        stage = "compiling" if run.target.compiler.busy else run.stage
        stage = "stopping" if run.stop_reason == "interrupted" else stage
        return Status(stage, detail, run.progress)


def _estimates(count: int, latest: Iteration | Result) -> str:
    """Markov chains have no evidence until their end."""
    parts = [f"iteration {count}"]
    if math.isfinite(latest.ess):
        parts.append(f"ESS {latest.ess:,.0f}")
    if not math.isnan(latest.log_evidence):
        parts.append(f"log Z {with_error(latest.log_evidence, latest.log_evidence_se)}")
    return "  ".join(parts)
