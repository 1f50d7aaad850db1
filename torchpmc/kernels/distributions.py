"""Tools that work on any `torch.distributions` object."""

from __future__ import annotations

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core import densities


def shape_of(distribution: Distribution) -> tuple[int, ...]:
    """The shape of one draw."""
    return (*distribution.batch_shape, *distribution.event_shape)


def log_density(distribution: Distribution, points: Tensor) -> Tensor:
    """The log density of `points [..., dim]`: summed over coordinates, -inf where none is drawn."""
    logs = densities.log_density(distribution, points)
    logs = logs if distribution.event_shape else logs.sum(-1)
    inner = densities.unwrapped(distribution)
    support = densities.declared_support(inner)
    if densities.innermost(support).event_dim and not hasattr(inner, "component_distribution"):
        logs = logs.where(support.check(points), -math.inf)  # a simplex, say, is no box
    return logs.nan_to_num(-math.inf, math.inf, -math.inf)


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
