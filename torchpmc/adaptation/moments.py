"""The weighted sums behind an EM step, taken in each component's own standard coordinates.

In those coordinates a component that fits has mean 0 and covariance I, so nothing cancels however
narrow, far or badly scaled it is.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..kernels.batched import chunks
from ..kernels.blocks import Whitener


class Moments(NamedTuple):
    """Sums for K components, with r = weight × responsibility and y the standard coordinates.

    For a Student-t, u = (df + dim) / (df + |y|²) is the expected precision of a point; a normal
    has u = 1.
    """

    mass: Tensor  # Σ r
    mass_squared: Tensor  # Σ r²
    precision: Tensor  # Σ r u
    log_precision: Tensor  # Σ r log u
    first: Tensor  # Σ r u y
    second: Tensor  # Σ r u y yᵀ

    def over(self, ranks: Ranks) -> Moments:
        """The totals over all ranks, in one exchange."""
        flat = ranks.sum(torch.cat([part.flatten() for part in self]))
        parts = flat.split([part.numel() for part in self])
        return Moments(*(part.view(own.shape) for part, own in zip(parts, self, strict=True)))


def weighted_moments(
    points: Tensor, weights: Tensor, shares: Tensor, whiten: Whitener, df: Tensor | None
) -> Moments:
    """Sum over `points [n, dim]` with `weights [n]` and responsibilities `shares [K, n]`."""
    count, dim = whiten.count, whiten.dim
    shapes = [(count,)] * 4 + [(count, dim), (count, dim, dim)]
    sums = Moments(*(weights.new_zeros(shape) for shape in shapes))
    weights = weights.to(points.dtype)
    for part in chunks(points, 2 * count * dim):
        mass = shares[:, part] * weights[part]
        white = whiten(points[part])
        sums.mass.add_(mass.sum(1))
        sums.mass_squared.add_(torch.linalg.vector_norm(mass.double(), dim=1).square())
        if df is not None:
            precision = (df[:, None] + dim) / white.square().sum(1).add_(df[:, None])
            sums.log_precision.add_(torch.xlogy(mass, precision).sum(1))
            mass.mul_(precision)
        sums.precision.add_(mass.sum(1))
        root = mass.sqrt_()[:, None]
        white.mul_(root)
        sums.first.add_((root @ white.mT)[:, 0])
        sums.second.add_(white @ white.mT)
    return sums
