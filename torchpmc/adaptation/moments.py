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
from ..kernels.whitening import Whitener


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
    totals, weights = weights.new_zeros(4, whiten.count), weights.to(points.dtype)
    raw = whiten.raw_moments(whiten.expand(points[:0]), shares[:, :0]).double()
    for part in chunks(points, whiten.width):
        mass, expanded = shares[:, part] * weights[part], whiten.expand(points[part])
        totals[0] += mass.sum(1)
        totals[1] += torch.linalg.vector_norm(mass, dim=1, dtype=torch.float64).square()
        if df is not None:
            precision = (df[:, None] + whiten.dim) / whiten.norms(expanded).add_(df[:, None])
            totals[3] += (mass * precision.log()).nansum(1)
            totals[2] += mass.mul_(precision).sum(1)
        raw += whiten.raw_moments(expanded, mass)
    total, squares, precision, log_precision = totals
    precision = total if df is None else precision
    return Moments(total, squares, precision, log_precision, *whiten.moments(raw))
