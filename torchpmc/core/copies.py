"""Copies of distributions, transforms and constraints that hold other tensors."""

from __future__ import annotations

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.distributions import Distribution, Transform
from torch.distributions.constraints import Constraint

_T = TypeVar("_T")


def rebuilt(value: Any, convert: Callable[[Any], Any], *, bounds: bool = False) -> Any:
    """Copy a distribution with validation off, passing its tensors and modules to `convert`.

    With `bounds`, the tensors inside constraints are passed too.
    """
    if isinstance(value, (Tensor, nn.Module)):
        return convert(value)
    if type(value) in (list, tuple):
        return type(value)(rebuilt(item, convert, bounds=bounds) for item in value)
    if not isinstance(value, (Distribution, Transform, Constraint if bounds else ())):
        return value
    copy = object.__new__(type(value))
    for name, item in vars(value).items():
        if name == "_cached_x_y":
            item = (None, None)
        stale = isinstance(item, weakref.ref)
        vars(copy)[name] = None if stale else rebuilt(item, convert, bounds=bounds)
    if isinstance(copy, Distribution):
        copy._validate_args = False
    # Constraints such as `real` are told by identity.
    same = isinstance(value, Constraint) and all(vars(copy)[k] is v for k, v in vars(value).items())
    return value if same else copy


def moved(value: _T, like: Tensor) -> _T:
    """A copy whose tensors have the device and dtype of `like`."""

    def convert(item: Any) -> Any:
        if not isinstance(item, Tensor):
            return item
        return item.to(like.device, like.dtype if item.is_floating_point() else item.dtype)

    return rebuilt(value, convert, bounds=True)
