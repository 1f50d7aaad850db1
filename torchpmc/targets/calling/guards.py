"""Contexts that let a user's torch code run, as written, in a sampler's conditions."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution
from torch.overrides import TorchFunctionMode

from ...core.randomness import borrowed


@contextmanager
def run_defaults(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    """Make `torch.zeros(3)` and the like follow the run, for the length of the block."""
    with borrowed(torch.get_default_dtype, torch.set_default_dtype):
        torch.set_default_dtype(dtype)
        # A device context slows every operation, so it is entered only when it changes something.
        with nullcontext() if torch.empty(0).device == device else device:
            yield


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Turn the checks of `torch.distributions` on or off for the length of the block."""
    with borrowed(lambda: Distribution._validate_args, Distribution.set_default_validate_args):
        Distribution.set_default_validate_args(enabled)
        yield


def _nan_where(failed: Tensor, result: Tensor) -> Tensor:
    return result.masked_fill(failed[(..., *[None] * (result.dim() - failed.dim()))], math.nan)


def _by_status(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Tensor:
    result, status = function(*args, **kwargs)
    return _nan_where(status != 0, result)


def _if_finite(function: Callable[..., Any], matrix: Tensor, *args: Any, **kwargs: Any) -> Any:
    failed = ~matrix.isfinite().flatten(-2).all(-1)
    result = function(matrix.masked_fill(failed[..., None, None], 0), *args, **kwargs)
    if isinstance(result, Tensor):
        return _nan_where(failed, result)
    return type(result)([_nan_where(failed, part) for part in result])


# Operations that raise for a whole batch when one matrix is bad, and forms that give it NaN.
_FORGIVING: dict[Any, Callable[..., Any]] = {
    torch.linalg.cholesky: partial(_by_status, torch.linalg.cholesky_ex),
    torch.linalg.inv: partial(_by_status, torch.linalg.inv_ex),
    torch.inverse: partial(_by_status, torch.linalg.inv_ex),
    Tensor.inverse: partial(_by_status, torch.linalg.inv_ex),
    torch.linalg.solve: partial(_by_status, torch.linalg.solve_ex),
    **{
        function: partial(_if_finite, function)
        for function in (
            getattr(torch.linalg, name) for name in ("eigh", "eigvalsh", "svd", "pinv")
        )
    },
}
# These refuse whole numbers beside real ones, which is how a table's columns often come.
_WANT_REALS = {
    "matmul",
    "__rmatmul__",
    "mv",
    "mm",
    "dot",
    "linear",
    "binary_cross_entropy_with_logits",
}
_VALIDATORS = ("torch.distributions.distribution", "torch.distributions.constraints")
_READERS = {"__get__", "__getitem__", "__len__", "dim", "size", "stride", "numpy", "__array__"}
_WRITERS = {"__set__", "__setitem__"} | {
    f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "pow", "mod", "and", "or")
}


def writes_in_place(name: str) -> bool:
    """Whether the torch function of this name changes its first argument."""
    return name in _WRITERS or (name.endswith("_") and not name.endswith("__"))


def calling_frame() -> FrameType:
    """From inside a torch function mode, the frame that made the call."""
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_name in ("__torch_function__", "_validator"):
        frame = frame.f_back
    return frame


def _validator() -> str | None:
    """The name of the calling function, if it is part of torch's validation."""
    frame = calling_frame()
    return frame.f_code.co_name if frame.f_globals.get("__name__") in _VALIDATORS else None


class Guard(TorchFunctionMode):
    """Casts stray tensors to the run's device and dtype, and keeps one bad row from raising.

    With `forgive`, a failed factorisation gives NaN. With `checks`, a list, the verdicts of
    distributions' validation are appended to it instead of raising. `needed` says whether any of
    this came into play, so that code which does not need the guard can be spared its cost.
    """

    def __init__(
        self, like: Tensor | None, *, forgive: bool = True, checks: list[Tensor] | None = None
    ) -> None:
        super().__init__()
        self._place = None if like is None else (like.device, like.dtype)
        self._forgive = forgive
        self.checks = checks
        self.needed = False
        self.checked_a_value = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in _READERS:
            return func(*args, **kwargs)
        reduces = name in ("all", "_is_all_true") and len(args) == 1 and not kwargs
        if reduces and self.checks is not None and (caller := _validator()):
            self.needed = True
            self.checked_a_value |= caller == "_validate_sample"
            self.checks.append(args[0].all())
            return True
        if self._place is not None:
            if name in ("float", "double"):
                func, args = Tensor.to, (args[0], getattr(torch, name))
            if name in _WANT_REALS:
                args = self._all_real(args)
            writes = writes_in_place(name)
            args = (*args[:1], *self._cast(args[1:])) if writes else self._cast(args)
            kwargs = {key: v if key == "out" else self._cast(v) for key, v in kwargs.items()}
        if self._forgive and func in _FORGIVING:
            self.needed, func = True, _FORGIVING[func]
        return self._call(func, args, kwargs)

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        return func(*args, **kwargs)

    def _all_real(self, args: Any) -> Any:
        if len({arg.is_floating_point() for arg in args if isinstance(arg, Tensor)}) < 2:
            return args
        self.needed = True
        return [arg * 1.0 if isinstance(arg, Tensor) else arg for arg in args]

    def _cast(self, item: Any) -> Any:
        assert self._place is not None
        device, dtype = self._place
        if isinstance(item, Tensor):
            dtype = dtype if item.is_floating_point() else item.dtype
            if item.dtype != dtype or item.device != device:
                self.needed = True
                return item.to(device, dtype)
        elif type(item) in (tuple, list):
            return type(item)([self._cast(part) for part in item])
        elif isinstance(item, torch.dtype) and item.is_floating_point and item != dtype:
            self.needed = True
            return dtype
        return item


class Meter(Guard):
    """A guard that also measures the work done on tensors that require gradients."""

    operations = 0
    elements = 0
    leaves_torch = False
    """Whether such a tensor became a Python number or an array, which breaks its gradient."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in ("numpy", "__array__", "item", "tolist", "__float__") and args[0].requires_grad:
            self.leaves_torch, args = True, (args[0].detach(), *args[1:])
        self.leaves_torch |= name in ("numpy", "__array__")
        return super().__torch_function__(func, types, args, kwargs)

    def _call(self, func: Any, args: Any, kwargs: Any) -> Any:
        result = func(*args, **kwargs)
        self.operations += 1
        for part in result if isinstance(result, tuple) else (result,):
            if isinstance(part, Tensor) and part.requires_grad and 0 not in part.stride():
                self.elements += part.numel()
        return result
