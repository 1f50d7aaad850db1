"""Telling a point that fails numerically from a bug, and making it cost only itself."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core.errors import PMCError
from ...core.internals import REDUCTIONS, VALIDATION_TEXT

_NUMERICAL_TYPES = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)  # type: ignore[attr-defined]
# Libraries have no common type for these, and many use RuntimeError or a bare `assert`.
_NUMERICAL_NAME = re.compile(
    r"Na[nN]Error|PSD|Definite|Singular|Converge|Numerical|LinAlg|(Ov|Und)erflow|Integrat|Computation"
)
_NUMERICAL_TEXT = re.compile(
    rf"{VALIDATION_TEXT.pattern}|math domain error"
    r"|expected a (positive|nonnegative) input|probability tensor contains"
    r"|\bnans?\b|(non-?|not |must be )finite|(over|under)flow|positive[- ](semi-?)?definite"
    r"|\bsingular\b|ill-conditioned|(not|to) converge|must have different signs"
    r"|max_num_steps exceeded|invalid interpolation"  # torchdiffeq
    r"|out of bounds of its current constraints|invalid input value for prior",  # GPyTorch
    re.IGNORECASE,
)
_PATIENCE = 256  # points that may fail, before any has worked, until that counts as a bug


class NoGradient(Exception):
    """The density leaves torch on its way from the point to the answer."""


def is_numerical(error: BaseException) -> bool:
    """Whether an exception is of a kind that an extreme point causes in correct code."""
    if isinstance(error, _NUMERICAL_TYPES):
        return True
    if isinstance(error, (PMCError, NotImplementedError, Warning)):
        return False
    if any(_NUMERICAL_NAME.search(kind.__name__) for kind in type(error).__mro__):
        return True
    plain = isinstance(error, (ValueError, RuntimeError, AssertionError))
    return plain and _NUMERICAL_TEXT.search(str(error)) is not None


def excuse_saturation(log_prob: Tensor, x: Tensor) -> Tensor:
    """Turn +inf into NaN where `x` is so far out that a transform may have hit its boundary."""
    infinite = log_prob == math.inf
    if x.device.type == "cpu" and not infinite.any():  # elsewhere, asking would wait for the device
        return log_prob
    far = x.abs().amax(1) > -0.5 * math.log(torch.finfo(x.dtype).eps)
    return log_prob.masked_fill(infinite & far, math.nan)


class Quarantine:
    """Evaluates batches, giving NaN to just those rows that raise a numerical error.

    A function that has never worked is broken rather than unlucky, so its error is passed on.
    """

    def __init__(self, has_worked: bool = False) -> None:
        self._has_worked = has_worked
        self._failures = 0
        self._error: Exception | None = None

    def evaluate(
        self, function: Callable[[Tensor], Tensor], x: Tensor, shape: tuple[int, ...] = ()
    ) -> Tensor:
        """`function(x)`, whose rows have `shape`."""
        self._failures = 0
        result = self._split(function, x, shape)
        error, self._error = self._error, None
        if error is not None and not self._has_worked:
            raise error
        return result

    def _split(
        self, function: Callable[[Tensor], Tensor], x: Tensor, shape: tuple[int, ...]
    ) -> Tensor:
        try:
            result = function(x)
        except Exception as error:
            self._failures += len(x) == 1
            if not is_numerical(error) or (self._failures > _PATIENCE and not self._has_worked):
                raise
            self._error = error
        else:
            self._has_worked = True
            return result
        if len(x) < 2:
            return x.new_full((len(x), *shape), math.nan)
        if (valid := _valid_rows(function, x, self._error)) is None:
            return torch.cat([self._split(function, half, shape) for half in x.chunk(2)])
        result = x.new_full((len(x), *shape), math.nan)
        if valid.any():
            result[valid] = self._split(function, x[valid], shape)
        return result


class _Verdicts(TorchFunctionMode):
    """Keeps the last flags that were reduced to one truth value."""

    last: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in REDUCTIONS and len(args) == 1 and not kwargs:
            self.last = args[0]
        return func(*args, **(kwargs or {}))


def _valid_rows(function: Callable[[Tensor], Tensor], x: Tensor, error: Exception) -> Tensor | None:
    """The rows that a distribution's validation passes, from a second call that watches it."""
    if VALIDATION_TEXT.search(str(error)) is None:
        return None
    with suppress(ValueError), _Verdicts() as verdicts:
        function(x)
    flags = verdicts.last
    if flags is None or flags.shape.count(len(x)) != 1 or flags.all():
        return None
    return flags.movedim(flags.shape.index(len(x)), 0).reshape(len(x), -1).all(1).to(x.device)
