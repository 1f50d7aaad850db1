"""Transition kernels q(x, ·), built from `torch.distributions` objects."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from ..core.copies import moved
from ..core.errors import PMCError
from .distributions import shape_of
from .laws import Ellipse, EllipticalLaw, Law, law_of
from .student import cholesky


class Kernel(nn.Module):
    """The base of the three kinds of kernel."""


class LawKernel(Kernel):
    """A kernel with one fixed distribution, of the new point or of the step to it."""

    def __init__(self, distribution: Distribution | Ellipse) -> None:
        super().__init__()
        self.law: Law = (
            EllipticalLaw(distribution)
            if isinstance(distribution, Ellipse)
            else law_of(distribution, f"The argument of {type(self).__name__}")
        )

    @property
    def distribution(self) -> Distribution:
        """The distribution as it now stands."""
        return self.law.distribution(self.law.shape[-1] if self.law.shape else 1)


class Independent(LawKernel):
    """x' ~ distribution, whatever x is. A mixture wraps each bare distribution in this."""


class RandomWalk(LawKernel):
    """x' = x + step. A univariate `step` moves each coordinate independently."""

    def __init__(self, step: Distribution | Ellipse) -> None:
        super().__init__(step)


class Conditional(Kernel):
    """x' ~ fn(x), where `fn` maps particles `[N, dim]` to a distribution over `[N, dim]`."""

    def __init__(self, fn: Callable[[Tensor], Distribution]) -> None:
        super().__init__()
        if not callable(fn) or isinstance(fn, Distribution):
            raise PMCError(
                "Conditional takes a function from particles to a distribution, such as"
                f" `lambda x: Normal(0.9 * x, 1.0)`, not {fn!r:.80}."
            )
        self.fn = fn

    def given(self, parents: Tensor, name: str) -> Distribution:
        """The distribution of the next points, with one row for each parent."""
        distribution = self.fn(parents.clone())
        if not isinstance(distribution, Distribution):
            raise PMCError(
                f"Kernel {name!r} must return a distribution, not {type(distribution).__name__}."
            )
        distribution = moved(distribution, parents)
        shape, event_dim = shape_of(distribution), len(distribution.event_shape)
        if event_dim > 1 or shape not in ((), parents.shape[1:], parents.shape):
            raise PMCError(
                f"Kernel {name!r} returned a distribution over shape {list(shape)} for particles"
                f" of shape {list(parents.shape)}. The two must match."
            )
        return distribution


def ladder(covariance: Any, scales: Iterable[float], df: float | None = None) -> list[RandomWalk]:
    """Random walks with covariances `scale * covariance`: normal, or Student-t given `df`.

    `covariance` is a matrix, a vector of variances or one variance for every coordinate.

    >>> len(ladder(torch.eye(3), torch.logspace(-2, 2, 5)))
    5
    """
    # Float64 keeps the factors exactly proportional, so that the kernels share one norm.
    device = covariance.device if isinstance(covariance, Tensor) else "cpu"
    matrix = torch.as_tensor(covariance, dtype=torch.float64, device=device).detach()
    factor = cholesky(matrix if matrix.dim() > 1 else matrix.reshape(-1).diag(), "covariance")
    if factor.dim() > 2:
        raise PMCError(f"covariance must be one matrix, not of shape {list(matrix.shape)}.")
    factor = factor if matrix.dim() else factor[0, 0]
    numbers = [float(scale) for scale in scales]
    if not numbers or not all(0 < number < math.inf for number in numbers):
        raise PMCError(f"scales must be one or more positive numbers, not {numbers}.")
    if df is not None and not 0 < df < math.inf:
        raise PMCError(f"df must be a positive number, or None for normal steps, not {df}.")
    return [
        RandomWalk(
            Ellipse(
                factor.new_zeros(factor.shape[:1]),
                factor * math.sqrt(number),
                None if df is None else factor.new_tensor(df),
            )
        )
        for number in numbers
    ]
