"""Local optima with their normal approximations, and telling them apart."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.batched import chunks
from . import tuning


class Peaks(NamedTuple):
    """Points `[S, dim]`, their log densities, and frames F `[S, dim, dim]` of covariance F Fᵀ."""

    points: Tensor
    heights: Tensor
    frames: Tensor
    smooth: Tensor  # whether Newton's method converged there, so that the frame can be trusted
    hits: Tensor  # how many independent starts ended there

    @classmethod
    def at(cls, points: Tensor, heights: Tensor, hits: Tensor | float = 1.0) -> Peaks:
        """Points of which nothing more is known."""
        identity = torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
        frames = identity.repeat(len(points), 1, 1)
        return cls(points, heights, frames, heights.isnan(), hits * torch.ones_like(heights))

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def log_volumes(self) -> Tensor:
        """log |F| (2π)^(dim / 2)."""
        volume = torch.linalg.slogdet(self.frames)[1].nan_to_num(-math.inf, -math.inf, -math.inf)
        return volume + self.points.shape[1] / 2 * math.log(2 * math.pi)

    @property
    def log_masses(self) -> Tensor:
        """Laplace's estimate of the mass around each point: height × volume."""
        return self.heights + self.log_volumes

    def select(self, rows: Tensor | slice) -> Peaks:
        return Peaks(*(part[rows] for part in self))

    def by_falling(self, keys: Tensor) -> Peaks:
        return self.select(keys.argsort(descending=True, stable=True))

    def extend(self, other: Peaks) -> Peaks:
        return Peaks(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def where(self, chosen: Tensor, other: Peaks) -> Peaks:
        pairs = zip(self, other, strict=True)
        return Peaks(*(a.where(chosen.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))

    def distances(self, points: Tensor) -> Tensor:
        """Squared distances `[S, n]` to `points`, each in its peak's own frame."""
        squares = points.new_empty(self.size, len(points))
        for rows in chunks(self.points, max(1, points.numel())):
            offsets = (points - self.points[rows, None]).mT
            squares[rows] = torch.linalg.solve_ex(self.frames[rows], offsets)[0].square().sum(1)
        return squares.nan_to_num(math.inf, math.inf)

    def trusted_max(self, values: Tensor) -> Tensor:
        """The largest value among the smooth peaks, or among all if none is smooth."""
        return (values[self.smooth] if self.smooth.any() else values).max()


def distinct(peaks: Peaks) -> Peaks:
    """The peaks by falling mass. One beside a higher one is dropped, and leaves it its hits."""
    peaks = peaks.by_falling(peaks.heights)
    drops = peaks.heights[:, None] - peaks.heights
    close = (peaks.distances(peaks.points) < tuning.SAME_PEAK) & (drops < tuning.SAME_PEAK)
    beside, rows = close.cpu().numpy(), np.arange(peaks.size)
    owners = rows.copy()
    for row in rows:
        if owners[row] == row:
            owners[beside[row] & (owners == rows) & (rows > row)] = row
    owner = torch.as_tensor(owners, device=close.device)
    peaks = peaks._replace(hits=torch.zeros_like(peaks.hits).index_add_(0, owner, peaks.hits))
    peaks = peaks.select(owner.unique())
    return peaks.by_falling(peaks.log_masses)


def near_the_top(peaks: Peaks) -> Tensor:
    """Which are not on a floor far below, whose width would make up any mass."""
    depth = tuning.NEGLIGIBLE_DROP + tuning.NEGLIGIBLE_DROP_PER_DIM * peaks.points.shape[1]
    return peaks.heights >= peaks.trusted_max(peaks.heights) - depth


def significant(peaks: Peaks) -> Peaks:
    """Drop what is far lighter than the heaviest peak whose mass can be trusted."""
    peaks = peaks.select(near_the_top(peaks))
    masses = peaks.log_masses
    return peaks.select(masses >= peaks.trusted_max(masses) - tuning.NEGLIGIBLE_LOG_MASS)
