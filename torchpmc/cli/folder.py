"""A run's folder: guarding what is in it, and writing its files."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import torch
import yaml

from ..core.errors import PMCError
from ..core.files import atomic_path
from ..data.inputs import Inputs
from ..results import Result
from ..targets import PyroTarget
from ..targets.calling.digest import digest
from ..training.callback import Callback
from ..training.run import Run
from .config import read_config
from .job import Job

CONFIG, SUMMARY, RESULT = "config.yaml", "summary.json", "result.safetensors"
CHECKPOINT, TENSORBOARD, PLOTS = "checkpoint.safetensors", "tensorboard", "plots"
ORIGIN = "paths_from"  # the key by which a resolved config finds the original's folder
FITTED = "fitted_to"  # the key under which it records the data and the density of its result
_PICTURES = (
    "corner",
    "marginals",
    "alpha",
    "convergence",
    "weights",
    "chains",
    "forest",
    "predictive",
)
_OWN: tuple[str, ...] = (CHECKPOINT, RESULT, SUMMARY, f"{TENSORBOARD}/**/events.out.tfevents.*")
_OWN += tuple(f"{PLOTS}/{name}.png" for name in _PICTURES)


def original_config(config: dict[str, Any], path: Path) -> Path:
    """The config that this one's paths are relative to: itself, unless a run wrote it.

    A resolved config lists the original twice, relative to itself and in full, so that both the run
    alone and the whole project can be moved.
    """
    config.pop(FITTED, None)
    places = config.pop(ORIGIN, None) or [path.name]
    if not isinstance(places, list) or not all(isinstance(place, str) for place in places):
        raise PMCError(f"{ORIGIN} must be a list of paths. Remove it to use this config's folder.")
    originals = [Path(os.path.normpath(path.absolute().parent / place)) for place in places]
    return next((each for each in originals if each.exists()), originals[-1])


def earlier_config(folder: Path, resume: bool, overwrite: bool) -> dict[str, Any] | None:
    """The resolved config of the run in `folder`, after refusing what would lose work."""
    if folder.exists() and not folder.is_dir():
        raise PMCError(f"--out {folder} is a file. Name a folder.")
    earlier = read_config(folder / CONFIG) if (folder / CONFIG).exists() else None
    if earlier is not None and ORIGIN not in earlier:
        raise PMCError(f"The run would replace your {folder / CONFIG}. Choose another --out.")
    if any(_own_files(folder)) and not overwrite and not resume:
        raise PMCError(
            f"{folder} already holds a run. Continue it with --resume, replace it with --overwrite,"
            " or choose another --out."
        )
    if resume and (folder / RESULT).exists() and not (folder / CHECKPOINT).exists():
        raise PMCError(f"{folder} has a result but no checkpoint to resume. Use --overwrite.")
    return earlier


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep a second run out. The lock ends with the process, however that ends."""
    existed, path = folder.exists(), folder / ".lock"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (lock := filelock.FileLock(path, timeout=0)).acquire()
    except filelock.Timeout as error:
        raise PMCError(f"Another run is using {folder}. Wait, or choose another --out.") from error
    except OSError as error:
        raise PMCError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from error
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        lock.release()
        if not existed:  # a run that was refused leaves nothing behind
            for empty in (folder / TENSORBOARD, folder):
                with suppress(OSError):
                    empty.rmdir()


class RunFolder(Callback):
    """Writes the resolved config once the run is known to start, and the result at its end."""

    def __init__(self, folder: Path, job: Job, original: Path) -> None:
        self.folder, self.job, self.original = folder, job, original
        self.started = self.finished = False  # whether the folder's files are this run's
        self._resolved: dict[str, Any] = {}

    def prepare(self, run: Run) -> None:
        run.settings |= self.job.digests

    def on_start(self, run: Run) -> None:
        run.ranks.from_main(lambda: self._begin(run))

    def on_end(self, run: Run, result: Result) -> None:
        run.ranks.from_main(lambda: self._end(result))

    def _begin(self, run: Run) -> None:
        for path in () if run.history else list(_own_files(self.folder)):
            path.unlink()
        self.started = True
        places = [str(self.original)]
        with suppress(ValueError):  # on another drive
            places.insert(0, os.path.relpath(self.original, self.folder.absolute()))
        self._resolved = {**self.job.config, "seed": run.plan.seed, ORIGIN: places}
        # Until a resumed run ends, the folder's result is still the earlier one.
        earlier = read_config(self.folder / CONFIG) if (self.folder / RESULT).exists() else {}
        self._write_config(earlier.get(FITTED))

    def _end(self, result: Result) -> None:
        result = self.job.noted(result)
        self._write_config(fit_record(result, self.job.arguments))
        result.save(self.folder / RESULT)
        self._write(SUMMARY, json.dumps(result.to_dict(), indent=2) + "\n")
        self.finished = result.stop_reason != "interrupted"

    def _write_config(self, record: Any) -> None:
        resolved = self._resolved | ({FITTED: record} if record else {})
        self._write(CONFIG, yaml.safe_dump(resolved, sort_keys=False, default_flow_style=None))

    def _write(self, name: str, text: str) -> None:
        with atomic_path(self.folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8")


def fit_record(result: Result, arguments: Inputs) -> dict[str, Any] | None:
    """What shows later whether a Pyro model and its data are still those of `result`."""
    if not isinstance(result.target, PyroTarget):
        return None
    rows = result.log_weights.isfinite().nonzero()[:, 0]
    with torch.no_grad():
        heights = result.target.log_prob(result.particles[rows[:: max(1, len(rows) // 3)][:3]])
    data = arguments.data
    content = digest([data.values, data.levels, list(map(str, data.calendars.values()))])
    return {"data": f"sha-{content}", "log_density": heights.tolist()}


def _own_files(folder: Path) -> Iterator[Path]:
    return (path for pattern in _OWN for path in folder.glob(pattern))
