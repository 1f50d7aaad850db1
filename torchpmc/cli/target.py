"""A config's `target` section."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.distributions import constraints

from ..core.errors import PMCError
from ..targets import BaseTarget, Posterior, PyroTarget, Target, blackbox
from .data.files import FILE_OPTIONS, DataFile, open_data
from .keys import REQUIRED, joined, nearest, parameters, require, section
from .objects import Builder, tensor

_KEYS = {
    "model": ("data", "args"),
    "log_prob": ("dim", "support", "names", "blackbox", "data", "args"),
    "log_likelihood": ("prior", "blackbox", "data", "args"),
}
_COLUMN_KEYS = ("column", "columns", "value", "dtype")


def build_target(entry: Any, builder: Builder) -> tuple[BaseTarget, dict[str, Any]]:
    """The target, and any data that it holds out of sight of its own fingerprint."""
    if isinstance(entry, str) or (isinstance(entry, dict) and "class_path" in entry):
        return builder.build(entry, "target"), {}
    entry = section(entry, "target", {*_KEYS, *(key for keys in _KEYS.values() for key in keys)})
    kinds = [kind for kind in _KEYS if kind in entry]
    if len(kinds) != 1:
        raise PMCError("target needs exactly one of the keys model, log_prob and log_likelihood.")
    (kind,) = kinds
    section(entry, "target", (kind, *_KEYS[kind]))
    function = builder.function(entry[kind], f"target.{kind}")
    arguments = _arguments(function, entry, builder, takes_points=kind != "model")
    if kind == "model":
        return PyroTarget(function, **arguments), {}
    density = _density(function, arguments, entry.get("blackbox", False), builder)
    if kind == "log_likelihood":
        require(["prior"], entry, "target")
        return Posterior(builder.build(entry["prior"], "target.prior"), density), arguments
    require(["dim"], entry, "target")
    support = _support(entry.get("support", "real"), builder)
    return Target(density, entry["dim"], support=support, names=entry.get("names")), arguments


def _density(
    function: Callable[..., Any], arguments: dict[str, Any], numpy: Any, builder: Builder
) -> Callable[..., Any]:
    if numpy is False:
        return partial(function, **arguments)
    options = section(
        None if numpy is True else numpy, "target.blackbox", ("vectorized", "executor")
    )
    arrays = {k: v.numpy() if torch.is_tensor(v) else v for k, v in arguments.items()}
    return blackbox(partial(function, **arrays), **builder.build(options, "target.blackbox"))


def _support(entry: Any, builder: Builder) -> Any:
    if not isinstance(entry, str) or ":" in entry:
        return builder.build(entry, "target.support")
    known = {k: v for k, v in vars(constraints).items() if isinstance(v, constraints.Constraint)}
    if entry not in known:
        raise PMCError(f"target.support: {entry!r} is not known. {nearest(entry, known)}")
    return known[entry]


def _arguments(
    function: Callable[..., Any], entry: dict[str, Any], builder: Builder, takes_points: bool
) -> dict[str, Any]:
    """Values for the function's parameters: from `args`, or else the data of the same name."""
    named, takes_any = parameters(function)
    named = dict(list(named.items())[takes_points:])
    given = section(entry.get("args"), "target.args", None if takes_any else named)
    files = _files(entry.get("data"), builder)
    arguments, requests = {}, {}
    for name, value in given.items():
        where = joined("target.args", name)
        if isinstance(value, dict) and "class_path" not in value:
            requests[name] = _request(name, value, where)
        elif isinstance(value, list):
            arguments[name] = tensor(value, where)
        else:
            arguments[name] = builder.build(value, where)
    requests |= {name: {"column": name} for name in named if name not in given}
    wanted = [column for request in requests.values() for column in _columns(request)]
    for file in files:
        file.prepare(wanted)
    for name, request in requests.items():
        default, where = named.get(name, REQUIRED), joined("target.args", name)
        absent = name not in given and not any(file.has(name) for file in files)
        # A default of None beside a data file is an observation, and must not go missing quietly.
        if absent and default is not REQUIRED and (default is not None or not files):
            continue
        arguments[name] = _fetch(request, files, where)
    return arguments


def _files(entry: Any, builder: Builder) -> list[DataFile]:
    files = []
    for each in entry if isinstance(entry, list) else [] if entry is None else [entry]:
        options = {"file": each} if isinstance(each, str) else each
        options = section(options, "target.data", ("file", *FILE_OPTIONS))
        require(["file"], options, "target.data")
        files.append(open_data(builder.path(options.pop("file"), "target.data"), options))
    return files


def _request(name: str, value: dict[str, Any], where: str) -> dict[str, Any]:
    request = section(value, where, _COLUMN_KEYS)
    sources = request.keys() - {"dtype"}
    if len(sources) > 1 or not isinstance(request.get("columns", []), list):
        raise PMCError(f"{where} takes one of `column: a`, `columns: [a, b]` and `value: [1, 2]`.")
    if request.get("dtype", "float") not in ("float", "int", "bool"):
        raise PMCError(f"{where}.dtype must be float, int or bool, not {request['dtype']!r}.")
    return request if sources else request | {"column": name}


def _columns(request: dict[str, Any]) -> list[str]:
    names = [request["column"]] if "column" in request else request.get("columns", [])
    return [str(name) for name in names]


def _fetch(request: dict[str, Any], files: list[DataFile], where: str) -> Any:
    parts = [_column(name, files, where) for name in _columns(request)]
    if "value" in request:
        values = tensor(request["value"], where)
    elif "column" in request:
        values = parts[0]
    elif len({part.shape for part in parts}) == 1:
        values = torch.stack([part.double() for part in parts], -1)
    else:
        raise PMCError(f"{where}.columns must name one or more columns of equal length.")
    if "dtype" not in request:
        whole = values.dim() == 0 and values == values.round() and values.abs() < 2**53
        return int(values) if whole else values  # a lone whole number is mostly a size
    cast = values.to(
        {"float": torch.float64, "int": torch.int64, "bool": torch.bool}[request["dtype"]]
    )
    if (changed := cast != values).any():
        position = int(changed.flatten().nonzero()[0])
        raise PMCError(
            f"{where}: entry {position + 1} is {values.flatten()[position]:g}, which is no"
            f" {request['dtype']}. Mend it, or leave `dtype` out."
        )
    return cast


def _column(name: str, files: list[DataFile], where: str) -> torch.Tensor:
    holders = [file for file in files if file.has(name)]
    if len(holders) > 1:
        raise PMCError(f"Both {holders[0].path} and {holders[1].path} hold {name!r}. Rename one.")
    if not holders:
        looked = "".join(f" {file.describe_absence(name)}" for file in files)
        raise PMCError(
            f"There is no data for {name!r}.{looked} Set {where} to a value, or to"
            " {column: NAME} of a file in target.data."
        )
    return holders[0].read(name)
