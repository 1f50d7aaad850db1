"""A config's `target.args` and `target.data`: the arguments of the user's function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ..data.files import FILE_OPTIONS, open_data
from ..data.inputs import Inputs, Source, read_inputs
from ..data.keys import parameters, require, section
from .objects import Builder, tensor


def read_arguments(
    function: Callable[..., Any], entry: dict[str, Any], builder: Builder, takes_points: bool
) -> Inputs:
    """Values for the function's parameters: from `args`, or else the data of the same name."""
    named, takes_any = parameters(function)
    named = dict(list(named.items())[takes_points:])
    given = section(entry.get("args"), "target.args", None if takes_any else named)

    def constant(value: Any, where: str) -> Any:
        return tensor(value, where) if isinstance(value, list) else builder.build(value, where)

    return read_inputs(named, given, _sources(entry.get("data"), builder), constant)


def _sources(entry: Any, builder: Builder) -> list[Source]:
    sources = []
    for each in entry if isinstance(entry, list) else [] if entry is None else [entry]:
        options = {"file": each} if isinstance(each, str) else each
        options = section(options, "target.data", ("file", *FILE_OPTIONS))
        require(["file"], options, "target.data")
        path = builder.path(options.pop("file"), "target.data")
        sources.append((open_data(path, options), options))
    return sources
