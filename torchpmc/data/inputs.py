"""A function's arguments: some spelt out, and the rest from tables."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..core.errors import PMCError
from .base import DataFile
from .dataset import Dataset, prepare
from .keys import REQUIRED, joined
from .missing import gather
from .requests import request

Source = tuple[DataFile, dict[str, Any]]
"""A file, and the options that it was opened with."""


@dataclass
class Inputs:
    """The arguments that were given as they are, and those that come from data."""

    constants: dict[str, Any] = field(default_factory=dict)
    data: Dataset = field(default_factory=lambda: Dataset({}, {}))
    sources: Sequence[Source] = ()

    @property
    def values(self) -> dict[str, Any]:
        return self.constants | self.data.values

    @property
    def notes(self) -> list[str]:
        """What was left out of the data, and how its dates were counted."""
        dates = [f"The dates {name!r} are {each}." for name, each in self.data.calendars.items()]
        return [note for file, _ in self.sources for note in file.notes] + dates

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


def read_inputs(
    defaults: Mapping[str, Any],
    given: Mapping[str, Any],
    sources: Sequence[Source],
    constant: Callable[[Any, str], Any] = lambda value, where: value,
) -> Inputs:
    """Values for a function's parameters: as `given`, or else the data of the same name.

    A dict among `given` asks for data. `constant` makes an argument of any other value.
    """
    files = [file for file, _ in sources]
    constants, requests = {}, {}
    for name, value in {**given, **{name: {} for name in defaults if name not in given}}.items():
        where = joined("target.args", name)
        if not isinstance(value, dict) or "class_path" in value:
            constants[name] = constant(value, where)
            continue
        column = str(value.get("column", name))
        for file in files if not value.keys() & {"columns", "value", "count", "present"} else ():
            kind = file.kind(column) if file.has(column) else {}
            if value.get("dtype", kind.get("dtype")) == kind.get("dtype"):
                value = kind | value
        requests[name] = request(name, value, where)
    prepare(files, requests)
    for name, default in defaults.items():
        absent = name not in given and not any(file.has(name) for file in files)
        # A default of None beside a data file is an observation, and must not go missing quietly.
        if absent and default is not REQUIRED and (default is not None or not files):
            del requests[name]
    return Inputs(constants, Dataset(requests, gather(files, requests)), sources)


@contextmanager
def in_python_words() -> Iterator[None]:
    """Errors name a config's keys. Those under `target` are the arguments of `from_table`."""
    try:
        yield
    except PMCError as error:
        message = re.sub(r"\btarget\.args\.(\w+)\.(\w+)", r'args["\1"]["\2"]', str(error))
        message = re.sub(r"\btarget\.args\.(\w+)", r'args["\1"]', message)
        message = re.sub(r"\btarget\.(?:data\.(\w+)|(data|args)\b)", r"`\1\2`", message)
        error.args = (message,)
        raise
