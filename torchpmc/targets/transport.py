"""The points of one target that stand for the same parameters as those of another.

Where a prior's support differs, so does its map from the real numbers. A map that works entry by
entry is inverted by bisection, which needs nothing of a target but its parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.errors import PMCError
from .base import BaseTarget
from .calling.guards import run_defaults
from .spaces.block import by_row

_REACH, _HALVINGS = 32.0, 58  # of asinh(x): out to 4e13, and down to the last digit
_STEP = 1e-5  # of central differences, whose error is then 1e-10 either way
_MATCH = 1e-7  # of a parameter's spread
_COLUMNS_TRIED = 16  # to see whether a map works entry by entry

_Map = Callable[[Tensor], Tensor]


def transported(x: Tensor, source: BaseTarget, other: BaseTarget) -> tuple[Tensor, Tensor]:
    """The points y of `other`, and log |dy/dx|, which is -inf outside its support.

    A parameter whose map cannot be inverted keeps its coordinates. That changes its value, but is
    as valid a change of variables.
    """
    own, theirs = _spans(source), _spans(other)
    if _sizes(own) != _sizes(theirs):
        raise PMCError(
            f"The two targets must have the same parameters, but one has {_sizes(own)!s:.200} and"
            f" the other {_sizes(theirs)!s:.200}. Sample the new one itself."
        )
    wide, y = x.double(), torch.empty_like(x, dtype=torch.float64)
    for name, span in theirs.items():
        y[:, span] = wide[:, own[name]]
    log_jacobian = y.new_zeros(len(y))
    before, now = _parameters(source, wide), _parameters(other, y)
    for name, span in theirs.items():
        wanted = _flat(before, name)
        if wanted.shape != _flat(now, name).shape or _matches(_flat(now, name), wanted).all():
            continue
        old, new = _map(source, wide, own[name], name), _map(other, y, span, name)
        start = wide[:, own[name]]
        if _by_entry(source, wide, own[name], name) and _by_entry(other, y, span, name):
            found = _inverse(new, wanted)
            logs = (_slope(old, start) / _slope(new, found)).abs().log().sum(1)
            inside = _matches(new(found), wanted) & logs.isfinite()
            y[:, span] = found.where(inside[:, None], start)
            log_jacobian += logs.where(inside, -math.inf)
            now = _parameters(other, y)
    return y.to(x.dtype), log_jacobian


def _spans(target: BaseTarget) -> dict[str, slice]:
    named = {name: each.span for name, each in target.columns().items()}
    return named or {"": slice(0, target.dim)}


def _sizes(spans: dict[str, slice]) -> dict[str, int]:
    return {name: span.stop - span.start for name, span in spans.items()}


def _parameters(target: BaseTarget, x: Tensor) -> dict[str, Tensor]:
    """The values, without any that take the likelihood to compute."""
    bound = target._for_points(x)
    with torch.no_grad(), run_defaults(x.device, x.dtype):
        return getattr(bound, "_parameters", bound._values)(x)


def _flat(values: dict[str, Tensor], name: str) -> Tensor:
    chosen = [values[name]] if name in values else list(values.values())
    return torch.cat([by_row(each).double() for each in chosen], 1)


def _map(target: BaseTarget, x: Tensor, span: slice, name: str) -> _Map:
    def values(free: Tensor) -> Tensor:
        points = x.clone()
        points[:, span] = free
        return _flat(_parameters(target, points), name)

    return values


def _by_entry(target: BaseTarget, x: Tensor, span: slice, name: str) -> bool:
    size = span.stop - span.start
    steps = torch.eye(min(size, _COLUMNS_TRIED) + 1, size, dtype=x.dtype, device=x.device)
    steps[-1] = 0
    values = _map(target, x[:1].repeat(len(steps), 1), span, name)(steps / 2)
    return values.shape == steps.shape and torch.equal(values != values[-1], steps > 0)


def _inverse(function: _Map, wanted: Tensor) -> Tensor:
    middle, width = torch.zeros_like(wanted), _REACH
    rising = function(middle + 0.5) > function(middle - 0.5)
    for _ in range(_HALVINGS):
        values, width = function(middle.sinh()), width / 2
        direction = torch.where((values < wanted) == rising, 1, -1)
        middle = middle + width * direction.where(~values.isnan(), -middle.sign())
    return middle.sinh()


def _slope(function: _Map, x: Tensor) -> Tensor:
    step = _STEP * (1 + x.abs() / 100)
    return (function(x + step) - function(x - step)) / (2 * step)


def _matches(values: Tensor, wanted: Tensor) -> Tensor:
    spread = (wanted - wanted.nanmedian(0).values).abs().nanmedian(0).values
    return ((values - wanted).abs() <= _MATCH * spread + 1e-12 * wanted.abs()).all(1)
