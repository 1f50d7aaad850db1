"""Calling a user's batched log density with care."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import PMCError
from ..numpy_function import Blackbox
from .failures import NoGradient, is_numerical
from .guards import Guard

Points = Tensor | dict[str, Tensor]


class UserFunction:
    """A function from `N` points to `N` log densities, which messages call `role`."""

    def __init__(self, function: Callable[[Any], Any], role: str, column_ok: bool = False) -> None:
        if not callable(function):
            raise PMCError(
                f"{role} must be a function from a batch of points to their log densities, not"
                f" {function!r:.80}. For a distribution, pass its log_prob method."
            )
        self.function = function
        self.role = role
        self._column_ok = column_ok
        self._needs_casts = False

    def __call__(self, points: Points, like: Tensor) -> Tensor:
        """The log densities at `points`, which stand for the rows of `like`."""
        differentiating = like.requires_grad and torch.is_grad_enabled()
        if differentiating and isinstance(self.function, Blackbox):
            raise NoGradient
        try:
            result = self._attempt(points, like)
        except (RuntimeError, TypeError) as error:
            # A real bug comes back, with its traceback, in the next call without gradients.
            if differentiating and not is_numerical(error):
                raise NoGradient from error
            raise
        result = self._checked(result, like)
        if differentiating and not result.requires_grad:
            raise NoGradient
        return result

    def _attempt(self, points: Points, like: Tensor) -> Any:
        """Call the function as it is, and under a guard only if that fails."""
        if not self._needs_casts:
            try:
                return self.function(_copied(points))
            except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
                with Guard(None):
                    return self.function(_copied(points))
            except RuntimeError as error:
                if not any(word in str(error).lower() for word in ("type", "double", "device")):
                    raise
        self._needs_casts = True
        with Guard(like):
            return self.function(_copied(points))

    def _checked(self, result: Any, like: Tensor) -> Tensor:
        count = len(like)
        if isinstance(result, np.ndarray) and result.dtype.kind in "fiu":
            result = torch.from_numpy(result.astype(np.float64))
        if not isinstance(result, Tensor) or result.dtype == torch.bool or result.is_complex():
            raise PMCError(
                f"{self.role} must return a real tensor of shape [N] for N points, but returned"
                f" {result!r:.80}. For a NumPy function of one point, use blackbox(function)."
            )
        if result.shape != (count,) and not (self._column_ok and result.shape == (count, 1)):
            raise PMCError(
                f"{self.role} must return shape [N], one log density for each point, but for"
                f" N = {count} it returned shape {list(result.shape)}. Sum over every dimension"
                " but the first, as in .sum(-1)."
            )
        return result.reshape(count).to(like)


def _copied(points: Points) -> Points:
    """The function may write into its argument."""
    if isinstance(points, Tensor):
        return points.clone()
    return {name: value.clone() for name, value in points.items()}
