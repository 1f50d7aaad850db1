"""A config's `target` section."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.distributions import constraints

from ..core.errors import PMCError
from ..targets import BaseTarget, Posterior, PyroTarget, Target, blackbox
from .arguments import Arguments, read_arguments
from .keys import nearest, require, section
from .objects import Builder

_KEYS = {
    "model": ("data", "args"),
    "log_prob": ("dim", "support", "names", "periodic", "blackbox", "data", "args"),
    "log_likelihood": ("prior", "periodic", "blackbox", "data", "args"),
}
_UNIT_CUBE_KEYS = ("unit_cube", "dim", "names")  # these take the place of `prior`


def build_target(entry: Any, builder: Builder) -> tuple[BaseTarget, Arguments]:
    """The target, and the arguments that the config gives its function."""
    if isinstance(entry, str) or (isinstance(entry, dict) and "class_path" in entry):
        return builder.build(entry, "target"), Arguments()
    every = {*_KEYS, *_UNIT_CUBE_KEYS, *(key for keys in _KEYS.values() for key in keys)}
    entry = section(entry, "target", sorted(every))
    kinds = [kind for kind in _KEYS if kind in entry]
    if len(kinds) != 1:
        raise PMCError("target needs exactly one of the keys model, log_prob and log_likelihood.")
    (kind,) = kinds
    in_cube = kind == "log_likelihood" and "unit_cube" in entry
    if in_cube and "prior" in entry:
        raise PMCError("target.unit_cube is the prior. Remove it or target.prior.")
    section(entry, "target", (kind, *_KEYS[kind], *_UNIT_CUBE_KEYS * in_cube))
    function = builder.function(entry[kind], f"target.{kind}")
    arguments = read_arguments(function, entry, builder, takes_points=kind != "model")
    if kind == "model":
        return _pyro_target(function, arguments), arguments
    for name in arguments.unhandled_holes():
        raise PMCError(
            f"{name!r} has missing cells, which only a Pyro model can have masked for it. Use"
            " `missing: drop`, or give the function a mask under target.args: `seen: {present: y}`."
        )
    options = {}
    if entry.get("periodic") is not None:
        periodic = entry["periodic"]
        lone = not isinstance(periodic, (list, dict))
        options["periodic"] = [periodic] if lone else periodic
    density = _density(function, arguments.values, entry.get("blackbox", in_cube), builder)
    if in_cube:
        require(["dim"], entry, "target")
        transform = builder.function(entry["unit_cube"], "target.unit_cube")
        names = entry.get("names")
        return Posterior.from_unit_cube(
            transform, density, entry["dim"], names, **options
        ), arguments
    if kind == "log_likelihood":
        require(["prior"], entry, "target")
        prior = builder.build(entry["prior"], "target.prior")
        return Posterior(prior, density, **options), arguments
    require(["dim"], entry, "target")
    options |= {"support": _support(entry.get("support", "real"), builder)}
    return Target(density, entry["dim"], names=entry.get("names"), **options), arguments


def _pyro_target(model: Callable[..., Any], arguments: Arguments) -> PyroTarget:
    target = PyroTarget(model, **arguments.values)  # checks that the arguments fit
    if holes := arguments.unhandled_holes():
        from .masking import masked

        target = PyroTarget(masked(model, arguments.values, holes), **arguments.values)
    return target.labelled(arguments.data.levels)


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
