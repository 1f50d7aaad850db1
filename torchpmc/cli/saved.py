"""Opening a finished run again, with its model if need be."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import PMCError, warn
from ..results import Result
from ..targets import PyroTarget
from . import folder
from .config import read_config
from .objects import Builder
from .target import build_target

_TOLERANCES = {8: 1e-8, 4: 1e-3}  # of the log density, by the bytes in a number


class SavedRun:
    """A run's folder, its result file, or a result file from elsewhere."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.folder = path if path.is_dir() else path.parent
        if (
            path.is_dir()
            and (path / folder.CONFIG).exists()
            and not (path / folder.RESULT).exists()
        ):
            if not self.config:
                raise PMCError(f"{path} holds a config but no run. Name the folder given to --out.")
            raise PMCError(
                f"The run in {path} has not finished. Wait, or continue it with --resume."
            )
        self.result = Result.load(path)

    @cached_property
    def config(self) -> dict[str, Any]:
        """The resolved config, or {} if the result has none."""
        own = self.path.is_dir() or self.path.name == folder.RESULT
        path = self.folder / folder.CONFIG
        config = read_config(path) if own and path.is_file() else {}
        return config if folder.ORIGIN in config else {}

    @property
    def section(self) -> str:
        return "trainer" if "trainer" in self.config else "sample"

    @property
    def may_have_model(self) -> bool:
        """Whether the config names a Pyro model, or an object that may be one."""
        target = self.config.get("target", {})
        named = isinstance(target, dict) and "model" in target
        return named or folder.FITTED in self.config

    def with_model(self, held: ExitStack) -> Result:
        """The result with its Pyro target, built again from files that must not have changed."""
        if not self.may_have_model:
            raise PMCError(
                f"{self.path} is not the folder of a Pyro model's run, which this needs."
            )
        config = dict(self.config)
        original = folder.original_config(config, self.folder / folder.CONFIG)
        target, arguments = build_target(
            config["target"], held.enter_context(Builder(original.parent))
        )
        changed = "Undo the change, or run the config again."
        particles = self.result.particles
        if not isinstance(target, PyroTarget):
            raise PMCError(f"The target of {self.path} is no longer a Pyro model. {changed}")
        target = target.bind(particles.device, particles.dtype, None)
        result = replace(self.result, target=target)
        before = self.config.get(folder.FITTED)
        now = folder.fit_record(result, arguments) if target.dim == particles.shape[1] else None
        if now is None or (before and before["data"] != now["data"]):
            what = "The model or its data have" if now is None else "The data have"
            raise PMCError(f"{what} changed since the run in {self.folder}. {changed}")
        tolerance = _TOLERANCES[particles.element_size()]
        if not before:
            warn(
                f"The run in {self.folder} has no record of its model and data, so a change"
                " to them would go unnoticed."
            )
        elif not np.allclose(before["log_density"], now["log_density"], tolerance, tolerance):
            raise PMCError(f"The model has changed since the run in {self.folder}. {changed}")
        return result
