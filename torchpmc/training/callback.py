"""The hooks through which a run is watched, saved and stopped."""

from __future__ import annotations

from typing import Any

from ..core.diagnostics import Iteration
from ..results import Result
from .run import Run


class Callback:
    """Override any of these hooks; they are listed in the order of their calls.

    Under `torchrun` they are called on every rank: check `run.ranks.is_main` before writing.
    """

    saves_the_others = False  # if so, its `prepare` and `on_iteration` come after theirs

    def prepare(self, run: Run) -> None:
        """Before any work: no checkpoint is restored yet, and `sample` has no proposal."""

    def on_start(self, run: Run) -> None:
        """Before the first iteration. After a resume, `run.history` is not empty."""

    def before_iteration(self, run: Run) -> None:
        """Before each iteration of the run's own loop. May call `run.stop` to skip it."""

    def on_iteration(self, run: Run, iteration: Iteration) -> None:
        """After each iteration. May call `run.stop`."""

    def doubts(self, run: Run, result: Result) -> list[str]:
        """Reasons, beyond the built-in checks, why `result` is not reliable."""
        return []

    def on_end(self, run: Run, result: Result) -> None:
        """After the last iteration."""

    def close(self) -> None:
        """Last of all, also after an error."""

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint should keep of this callback: tensors and JSON values by name."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back a non-empty `state_dict` on resuming."""
