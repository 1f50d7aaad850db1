"""Calling a user's batched log density with care."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import PMCError
from ..numpy_function import Blackbox
from .derived import DerivedStore, split_outputs
from .failures import NoGradient, is_numerical
from .leniency import Leniency
from .modules import Weights
from .patience import Patience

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
        self._leniency = Leniency()
        self.is_torch = not isinstance(function, Blackbox)
        self.weights = Weights()
        self._patience = Patience()
        self.derived = DerivedStore()
        self.row_by_row = False
        """Whether the function is given one point at a time, because it mixes a batch's rows."""

    @property
    def is_pointwise(self) -> bool:
        """Whether the user's code never sees two points at once."""
        pointwise = isinstance(self.function, Blackbox) and not self.function.vectorized
        return pointwise or self.row_by_row

    def fresh(self) -> UserFunction:
        """A copy for another run."""
        twin = copy.copy(self)
        twin._leniency, twin._patience, twin.derived = Leniency(), Patience(), DerivedStore()
        return twin

    def __call__(self, points: Points, like: Tensor) -> Tensor:
        """The log densities at `points`, which stand for the rows of `like`."""
        if self.row_by_row and len(like) > 1:
            rows = [slice(row, row + 1) for row in range(len(like))]
            return torch.cat([self(chosen(points, row), like[row]) for row in rows])
        differentiating = like.requires_grad and torch.is_grad_enabled()
        if differentiating and not self.is_torch:
            raise NoGradient
        try:
            result = self._leniency.run(
                lambda: self._called(_copied(points), len(like)), like.device
            )
        except (RuntimeError, TypeError) as error:
            # A real bug comes back, with its traceback, in the next call without gradients.
            if differentiating and not is_numerical(error):
                raise NoGradient from error
            raise
        result, derived = split_outputs(result, batched=True)
        result = self._checked(result, like)
        if differentiating and not result.requires_grad:
            raise NoGradient
        self.derived.record(like, result, derived)
        return result

    def _called(self, points: Points, count: int) -> Any:
        if not self.is_torch:  # a pool's fork would stay in the contexts below
            return self.function(points)
        with self.weights.kept():
            return self._patience.run(lambda: self.function(points), count)

    def _checked(self, result: Any, like: Tensor) -> Tensor:
        count = len(like)
        if isinstance(result, np.ndarray) and result.dtype.kind in "fiu":
            result = torch.from_numpy(result.astype(np.float64))
        if not isinstance(result, Tensor) or result.dtype == torch.bool or result.is_complex():
            raise PMCError(
                f"{self.role} must return a real tensor of shape [N] for N points, but returned"
                f" {result!r:.80}. For a NumPy function of one point, use blackbox(function)."
            )
        squeezed = count == 1 and result.shape == ()
        column = self._column_ok and result.shape == (count, 1)
        if result.shape != (count,) and not (column or squeezed):
            raise PMCError(
                f"{self.role} must return shape [N], one log density for each point, but for"
                f" N = {count} it returned shape {list(result.shape)}. Sum over every dimension"
                " but the first, as in .sum(-1)."
            )
        return result.reshape(count).to(like)


def chosen(points: Points, rows: Any) -> Points:
    """Some rows of a batch."""
    if isinstance(points, Tensor):
        return points[rows]
    return {name: value[rows] for name, value in points.items()}


def _copied(points: Points) -> Points:
    """The function may write into its argument."""
    if isinstance(points, Tensor):
        return points.clone()
    return {name: value.clone() for name, value in points.items()}
