"""Writing a step's result over an operand that nothing reads again.

Large temporaries come as fresh pages, which cost as much as the arithmetic. Autograd needs its
operands, so this is for densities without gradients.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .tape import Slot

Step = tuple[Callable[..., Any], tuple[Any, ...], Any]
"""A function, its arguments, and the slot or slots of its results."""

# Each gives a new tensor, never a view, and takes `out`.
_FRESH = {"add", "sub", "mul", "div", "neg", "abs", "square", "sqrt", "exp", "log", "log1p"}
_MIN_ELEMENTS = 64  # for each point; below it the check at each call costs more than it saves


def overwriting(steps: list[Step], last_use: dict[Slot, int]) -> list[Callable[..., Any]]:
    """Each step's function, or one that reuses an operand whose `last_use` is that step."""
    own: set[Slot] = set()
    shared: set[Slot] = set()
    for function, args, result in steps:
        if _is_fresh(function, args):
            own.add(result)
        else:
            shared.update(arg for arg in args if type(arg) is Slot)  # the result may be a view
    spare, functions = own - shared, []
    for at, (function, args, result) in enumerate(steps):
        for position, arg in enumerate(args):
            free = type(arg) is Slot and arg in spare and last_use[arg] == at
            if free and arg.shape == result.shape and arg.shape.numel() >= _MIN_ELEMENTS:
                function = partial(_into, getattr(torch, function.__name__), position)
                break
        functions.append(function)
    return functions


def _is_fresh(function: Callable[..., Any], args: tuple[Any, ...]) -> bool:
    tensors = all(isinstance(arg, (Slot, Tensor)) for arg in args)
    return tensors and getattr(function, "__name__", "") in _FRESH


def _into(function: Callable[..., Tensor], position: int, *args: Tensor) -> Tensor:
    out = args[position]
    if out.is_floating_point() and args[0].dtype == args[-1].dtype:
        return function(*args, out=out)
    return function(*args)
