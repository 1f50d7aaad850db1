"""Normals that cover a population: each is cut in two for as long as that saves volume.

The rule is MultiNest's (Feroz, Hobson and Bridges 2009), with the normals' entropy for volume.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from . import tuning
from .peaks import Peaks


def clusters(points: Tensor, log_mass: float) -> Peaks:
    """The normals as peaks, whose Laplace masses are their shares of `log_mass`."""
    groups = _split(points, int(math.log2(tuning.MAX_CLUSTERS)))[0]
    centres = torch.stack([group.mean(0) for group in groups])
    shares = points.new_tensor([len(group) / len(points) for group in groups])
    peaks = Peaks.at(centres, shares)._replace(frames=torch.stack([*map(_frame, groups)]))
    peaks = peaks._replace(heights=log_mass + shares.log() - peaks.log_volumes)
    # Copies of a few points span nothing but rounding, and such a normal has no true density.
    widths = peaks.frames.diagonal(0, 1, 2).abs()
    spanned = (widths > tuning.MIN_CLUSTER_WIDTH * (centres.abs() + peaks.frames.norm(dim=2))).all(
        1
    )
    return peaks.select(spanned & peaks.heights.isfinite())


def _split(points: Tensor, depth: int) -> tuple[list[Tensor], float]:
    """The groups, and the entropy of their mixture. A cut may pay only after further cuts."""
    count, dim = points.shape
    # Copies say nothing of the shape, and a fit to few points looks smaller than it is.
    different = len(points[:, 0].unique())
    optimism = dim * (dim + 3) / (2 * max(different - dim - 2, 1e-9))
    whole = float(_frame(points).diagonal().abs().log().sum()) + optimism
    if not depth or different < 4 * (dim + 2) or not math.isfinite(whole):
        return [points], whole if math.isfinite(whole) else math.inf
    side = _two_means(points)
    if min(int(side.sum()), int((~side).sum())) <= dim + 1:
        return [points], whole
    groups: list[Tensor] = []
    entropy = 0.0
    for half in (points[side], points[~side]):
        parts, own = _split(half, depth - 1)
        share = len(half) / count
        groups, entropy = groups + parts, entropy + share * (own - math.log(share))
    return (groups, entropy) if entropy < whole - tuning.MIN_VOLUME_GAIN else ([points], whole)


def _two_means(points: Tensor) -> Tensor:
    """Lloyd's iterations, from a cut across the widest axis."""
    offsets = points - points.mean(0)
    side = offsets @ torch.linalg.svd(offsets, full_matrices=False)[2][0] > 0
    for _ in range(4):
        first, second = offsets[side].mean(0), offsets[~side].mean(0)
        side = (offsets - (first + second) / 2) @ (first - second) > 0
    return side


def _frame(points: Tensor) -> Tensor:
    """A square root of the covariance, by QR, which keeps twice the digits."""
    return torch.linalg.qr((points - points.mean(0)) / math.sqrt(len(points)), mode="r")[1].T
