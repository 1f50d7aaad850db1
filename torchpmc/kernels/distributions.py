"""Tools that work on any `torch.distributions` object."""

from __future__ import annotations

import inspect
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import (
    Distribution,
    Independent,
    Transform,
    TransformedDistribution,
    constraints,
)


def rebuilt(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Copy a distribution with validation off, passing its tensors and modules to `convert`."""
    if isinstance(value, (Tensor, nn.Module)):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(rebuilt(item, convert) for item in value)
    if not isinstance(value, (Distribution, Transform)):
        return value
    copy = object.__new__(type(value))
    for name, item in vars(value).items():
        if name == "_cached_x_y":
            item = (None, None)
        vars(copy)[name] = None if isinstance(item, weakref.ref) else rebuilt(item, convert)
    if isinstance(copy, Distribution):
        copy._validate_args = False
    return copy


def moved(distribution: Distribution, like: Tensor) -> Distribution:
    """A copy whose tensors have the device and dtype of `like`."""

    def convert(item: Any) -> Any:
        if not isinstance(item, Tensor):
            return item
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype)

    return rebuilt(distribution, convert)


def shape_of(distribution: Distribution) -> tuple[int, ...]:
    """The shape of one draw."""
    return (*distribution.batch_shape, *distribution.event_shape)


def support_of(distribution: Distribution) -> constraints.Constraint:
    """The declared support, or the reals where none is declared."""
    try:
        support = distribution.support
    except NotImplementedError:
        return constraints.real
    return constraints.real if support is None or constraints.is_dependent(support) else support


def log_density(distribution: Distribution, points: Tensor) -> Tensor:
    """The log density of `points [..., dim]`: summed over coordinates, -inf off the support."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    support = support_of(distribution)
    inside = _all_coordinates(support.check(points), support.event_dim)
    if support.is_discrete:  # a table look-up fails on a value out of range
        points = torch.where(inside[..., None], points, getattr(support, "lower_bound", 0))
    # A transformed distribution declares its last transform's range, which may be too wide.
    base, source = distribution, points
    while isinstance(base, TransformedDistribution):
        for transform in reversed(base.transforms):
            source = transform.inv(source)
        base = base.base_dist
        support = support_of(base)
        if source.shape == points.shape:
            inside = inside & _all_coordinates(support.check(source), support.event_dim)
    logs = distribution.log_prob(points)
    logs = logs if distribution.event_shape else logs.sum(-1)
    return torch.where(inside & ~logs.isnan(), logs, -math.inf)


def family_parameters(distribution: Distribution) -> tuple[str, ...]:
    """The arguments that rebuild a plain univariate distribution; empty for any other."""
    family = type(distribution)
    if distribution.event_shape or not family.__module__.startswith(("torch.", "pyro.")):
        return ()
    names = [name for name in inspect.signature(family).parameters if name != "validate_args"]
    if not set(names) <= set(distribution.arg_constraints):
        return ()
    if {"probs", "logits"} <= set(names):
        names.remove("probs" if "logits" in vars(distribution) else "logits")
    plain = all(getattr(distribution, name).shape == distribution.batch_shape for name in names)
    return tuple(names) if plain else ()


def stacked(members: Sequence[Distribution], dim: int) -> Distribution:
    """One distribution of batch shape `[len(members), 1, dim]` from members of one family."""
    arguments: dict[str, Any] = {
        name: torch.stack([getattr(member, name).expand(1, dim) for member in members])
        for name in family_parameters(members[0])
    }
    return type(members[0])(**arguments, validate_args=False)


def _all_coordinates(flags: Tensor, event_dim: int) -> Tensor:
    return flags if event_dim else flags.all(-1)
