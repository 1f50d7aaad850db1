"""Matching arguments to a model's parameters."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import torch

from ....core.errors import PMCError


def named_arguments(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """The arguments under the model's own names for them, checked against its signature."""
    function = model.forward if isinstance(model, torch.nn.Module) else model
    try:
        # A decorator may change the arguments, so its own signature decides what is allowed.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return {str(position): value for position, value in enumerate(args)} | kwargs
    try:
        named = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        name = getattr(model, "__name__", type(model).__name__)
        raise PMCError(
            f"The arguments do not fit the model {name}{signature}: {error}. They follow the"
            " model, as in PyroTarget(model, x, y=y)."
        ) from None
    return dict(named)
