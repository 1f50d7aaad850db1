"""A config's `target.args` and `target.data`: the arguments of the user's function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from ..results import Result
from .data.base import DataFile
from .data.dataset import Dataset, prepare
from .data.files import FILE_OPTIONS, open_data
from .data.missing import gather
from .data.requests import request
from .keys import REQUIRED, joined, parameters, require, section
from .objects import Builder, tensor


@dataclass
class Arguments:
    """Those that the config spells out, and those that come from data."""

    constants: dict[str, Any] = field(default_factory=dict)
    data: Dataset = field(default_factory=lambda: Dataset({}, {}))
    sources: list[tuple[DataFile, dict[str, Any]]] = field(default_factory=list)  # with options

    @property
    def values(self) -> dict[str, Any]:
        return self.constants | self.data.values

    @property
    def notes(self) -> list[str]:
        """What was left out of the data, and how its dates were counted."""
        dates = [f"The dates {name!r} are {each}." for name, each in self.data.calendars.items()]
        return [note for file, _ in self.sources for note in file.notes] + dates

    def noted_in(self, result: Result) -> Result:
        return replace(result, notes=(*self.notes, *result.notes))

    def unhandled_holes(self) -> dict[str, Tensor]:
        """The missing cells of each argument, but for columns whose mask the function takes."""
        requests = self.data.requests
        handled = {each.columns[0] for each in requests.values() if each.source == "present"}
        columns = self.data.columns
        return {
            name: holes
            for name, holes in self.data.holes.items()
            if any(c not in handled and columns[c].missing.any() for c in requests[name].columns)
        }


def read_arguments(
    function: Callable[..., Any], entry: dict[str, Any], builder: Builder, takes_points: bool
) -> Arguments:
    """Values for the function's parameters: from `args`, or else the data of the same name."""
    named, takes_any = parameters(function)
    named = dict(list(named.items())[takes_points:])
    given = section(entry.get("args"), "target.args", None if takes_any else named)
    sources = _sources(entry.get("data"), builder)
    files = [file for file, _ in sources]
    constants, requests = {}, {}
    by_name: dict[str, Any] = {name: {} for name in named if name not in given}
    for name, value in (given | by_name).items():
        where = joined("target.args", name)
        if isinstance(value, dict) and "class_path" not in value:
            requests[name] = request(name, value, where)
        elif isinstance(value, list):
            constants[name] = tensor(value, where)
        else:
            constants[name] = builder.build(value, where)
    prepare(files, requests)
    for name, default in named.items():
        absent = name not in given and not any(file.has(name) for file in files)
        # A default of None beside a data file is an observation, and must not go missing quietly.
        if absent and default is not REQUIRED and (default is not None or not files):
            del requests[name]
    return Arguments(constants, Dataset(requests, gather(files, requests)), sources)


def _sources(entry: Any, builder: Builder) -> list[tuple[DataFile, dict[str, Any]]]:
    sources = []
    for each in entry if isinstance(entry, list) else [] if entry is None else [entry]:
        options = {"file": each} if isinstance(each, str) else each
        options = section(options, "target.data", ("file", *FILE_OPTIONS))
        require(["file"], options, "target.data")
        path = builder.path(options.pop("file"), "target.data")
        sources.append((open_data(path, options), options))
    return sources
