"""Curves and histograms of a run in TensorBoard."""

from __future__ import annotations

import hashlib
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..core.diagnostics import Iteration
from ..core.errors import PMCError, warn, whole_number
from ..core.files import PathLike, as_path
from ..targets.description import Annotations
from ..training.callback import Callback

if TYPE_CHECKING:
    from ..training.run import Run
    from .event_file import EventFile


class TensorBoardLogger(Callback):
    """Log each iteration to one event file in the folder `dir`.

    A resumed run goes on in its own file, with one value for each step. A new run that finds
    another in `dir` logs to `dir/run-2`, `dir/run-3` and so on.

    Args:
        dir: The folder to give to `tensorboard --logdir`.
        max_histograms: The most parameter entries that get a histogram. They cost `target.values`
            at up to 1,000 points in each iteration; 0 turns them off.
    """

    def __init__(self, dir: PathLike, *, max_histograms: int = 20) -> None:
        self.dir = as_path(dir)
        self.max_histograms = whole_number("max_histograms", max_histograms, minimum=0)
        self._file: EventFile | None = None
        self._place: dict[str, Any] = {}  # the file's folder within `dir`, and its run's key
        self._active = self._settings_logged = False
        self._annotations: Annotations | None = None  # the labels in the histograms' tags
        self._row_sites: tuple[str, ...] = ()

    def prepare(self, run: Run) -> None:
        run.ranks.from_main(self._require_writable)

    def on_start(self, run: Run) -> None:
        self._active, self._settings_logged, self._file = run.ranks.is_main, False, None
        if not run.history:
            self._place = {}
        elif self._active:
            from .event_file import EventFile

            with self._giving_up_on_failure():
                if self._place:
                    folder, key = self.dir / self._place["folder"], self._place["key"]
                    self._file = EventFile.reopen(folder, key, len(run.history))
                self._catch_up(run)

    def on_iteration(self, run: Run, iteration: Iteration) -> None:
        if self._active:
            with self._giving_up_on_failure():
                self._catch_up(run)

    def close(self) -> None:
        self._file, self._place, self._active, self._annotations = None, {}, False, None

    def state_dict(self) -> dict[str, Any]:
        return dict(self._place)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._place = dict(state)

    def _catch_up(self, run: Run) -> None:
        """Log every iteration that the file lacks: the latest, and any that a crash lost."""
        from . import charts

        file = self._file = self._file or self._claim(run)
        for iteration in run.history[file.num_steps :]:
            values = charts.scalars(iteration)
            if file.num_steps == 0:
                values.append(charts.alpha_chart())
            if not self._settings_logged:
                values.append(charts.settings_table(run.settings))
                self._settings_logged = True
            if iteration is run.history[-1]:  # earlier populations are gone
                if self.max_histograms and self._annotations is None:
                    self._annotations = run.target.annotations()
                    self._row_sites = getattr(run.target, "row_sites", tuple)()
                values += charts.histograms(
                    run.population,
                    run.target,
                    self.max_histograms,
                    self._annotations,
                    self._row_sites,
                )
            file.append(values)

    def _claim(self, run: Run) -> EventFile:
        from .event_file import EventFile

        key = hashlib.sha256(repr((run.settings, run.history[0])).encode()).hexdigest()[:12]
        file = EventFile.claim(self.dir, key)
        folder = file.path.parent
        self._place = {"folder": folder.relative_to(self.dir).as_posix(), "key": key}
        if folder != self.dir:
            warn(f"{self.dir} already holds another run's events, so this run logs to {folder}.")
        return file

    def _require_writable(self) -> None:
        try:
            self.dir.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.dir).close()
        except OSError as error:
            raise PMCError(
                f"TensorBoardLogger cannot use {self.dir} as its folder: {error.strerror}. Choose a"
                " folder that can be written."
            ) from error

    @contextmanager
    def _giving_up_on_failure(self) -> Iterator[None]:
        """A log that cannot be written is not worth the run."""
        try:
            yield
        except OSError as error:
            self._active = False
            warn(
                f"Cannot log to {self.dir}: {error.strerror}. The run goes on without TensorBoard."
            )
