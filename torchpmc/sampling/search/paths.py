"""Looking for narrow modes along paths that lead from a known mode out to the prior.

Seen from a broad mode, one that is s times as wide has a basin of about s^dim of the space at its
distance, whatever that distance is. No affordable number of ascents starts there, and a point
that falls there is still far lower than the best of a sweep. But it is higher than its neighbours
on a path suggest, and a stop on a path costs one evaluation.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...core.randomness import standard_normal
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks
from .sweep import Sweep


def bumps(evaluator: Evaluator, modes: Peaks, prior: Tensor | None, count: int) -> Sweep:
    """Points at which the density rises again, on `count` paths from the heaviest modes."""
    origins = modes.select(slice(min(count, tuning.PATH_ORIGINS)))
    each = count // origins.size
    parts = [
        _paths(point, frame, prior, each, tuning.MIN_PATHS // origins.size)
        for point, frame in zip(origins.points, origins.frames, strict=True)
    ]
    points, squares = (torch.cat(part) for part in zip(*parts, strict=True))
    heights = evaluator.heights(points)
    drops = origins.heights.repeat_interleave(each)[:, None] - heights
    excess = _excess(drops, squares).maximum(_rises(drops))
    excess, stop = (excess / (1 + drops.abs())).nan_to_num(0.0, 0.0, 0.0).max(1)
    rows = torch.nonzero(excess > tuning.MIN_EXCESS)[:, 0]
    suspects = Sweep(points[rows, stop[rows]], heights[rows, stop[rows]])
    return _confirmed(evaluator, modes, suspects, excess[rows], count) if len(rows) else suspects


def _excess(drops: Tensor, squares: Tensor) -> Tensor:
    """How much higher each stop is than its two neighbours predict.

    They predict the drop over the squared distance, which is constant for a normal and changes
    slowly for most else.
    """
    ratios = drops.clamp_min(0) / squares
    predicted = (ratios[:, :-2] * ratios[:, 2:]).sqrt() * squares[..., 1:-1]
    return torch.nn.functional.pad(predicted - drops[:, 1:-1], (1, 1)).nan_to_num(0.0, 0.0, 0.0)


def _rises(drops: Tensor) -> Tensor:
    """How much higher each stop is than the lowest before it, the mode included."""
    return (drops.cummax(1).values.clamp_min(0) - drops).nan_to_num(0.0, tuning.NEGLIGIBLE_DROP)


def _paths(
    point: Tensor, frame: Tensor, prior: Tensor | None, count: int, straight: int
) -> tuple[Tensor, Tensor]:
    """Stops `[count, stops, dim]`, and their squared distances in the frame.

    A path follows one draw of the mode's normal as it is tempered toward the prior: at radius r,
    an axis on which the prior reaches R is stretched by (1 / r² + 1 / R²)^(-1/2). The first
    `straight` paths ignore the prior.
    """
    dim = len(point)
    noise = standard_normal((count, dim), point)
    noise[:straight] = _sparse_directions(frame, noise[:straight])
    noise /= noise.norm(dim=1, keepdim=True)
    farthest = torch.full_like(noise[:, :1], tuning.FARTHEST)
    limits = torch.zeros_like(noise)  # 1 / R²
    if prior is not None and count > straight:
        white = torch.linalg.solve_ex(frame, (prior - point).T)[0].nan_to_num(0.0, 0.0, 0.0)
        white = white[:, white.norm(dim=0).argsort()[: 1 + len(prior) * 9 // 10]]  # heavy tails
        rotation, reach, _ = torch.linalg.svd(white * math.sqrt(dim / len(prior)), False)
        if len(reach) == dim:
            reach = (tuning.PRIOR_REACH * reach).clamp_min(4 * tuning.NEAREST)
            frame, noise[:straight] = frame @ rotation, noise[:straight] @ rotation
            limits[straight:] = (2 * reach) ** -2
            farthest[straight::2] = reach[0]
            farthest[straight + 1 :: 2] = reach[0].clamp_max(tuning.FARTHEST)
    stops = torch.arange(tuning.NUM_STOPS, device=noise.device) + torch.rand_like(farthest)
    nearest = torch.full_like(farthest, tuning.NEAREST)
    nearest[straight:] = math.sqrt(dim) + 1  # the edge of the bulk
    logs = (farthest / nearest).log() * (-2 / tuning.NUM_STOPS)
    inverse_squares = (stops * logs).exp_() / nearest**2
    offsets = (inverse_squares[..., None] + limits[:, None]).rsqrt_().mul_(noise[:, None])
    return (offsets @ frame.T).add_(point), torch.einsum("psd,psd->ps", offsets, offsets)


def _sparse_directions(frame: Tensor, noise: Tensor) -> Tensor:
    """In many dimensions a random direction meets nothing, so most move one or two parameters.

    The other parameters move only as far as they are correlated with those.
    """
    ranks = torch.rand_like(noise).argsort(1)
    moved = 1 + (torch.rand_like(noise[:, :1]) < 2 / 3)
    sparse = (noise * (ranks < moved) / frame.norm(dim=1)) @ frame
    return noise.where(torch.rand_like(noise[:, :1]) < (4.5 / len(frame)) ** 2, sparse)


def _confirmed(
    evaluator: Evaluator, modes: Peaks, suspects: Sweep, excess: Tensor, num_paths: int
) -> Sweep:
    """The tops of the bumps that a close-up, on the line from the nearest mode, still shows."""
    predicted, nearest = (modes.heights[:, None] - modes.distances(suspects.points) / 2).max(0)
    tops = modes.heights[nearest]
    unexplained = (suspects.heights - predicted) / (1 + (tops - suspects.heights).abs())
    scores = excess.minimum(unexplained.maximum(excess / 10))
    rows = scores.topk(min(len(scores), tuning.MAX_SUSPECTS, 1 + num_paths // 8)).indices
    scales = tuning.CLOSE_UP_RATIO ** torch.arange(*tuning.CLOSE_UP_STOPS, device=rows.device).to(
        tops
    )
    if not evaluator.affords(len(rows) * len(scales)):
        return suspects
    origins = modes.points[nearest[rows], None]
    points = origins + scales[:, None] * (suspects.points[rows, None] - origins)
    heights = evaluator.heights(points)
    drops = tops[rows, None] - heights
    # A line that only grazes a basin does not rise, but it bends up and then down.
    bends, least = _excess(drops, scales.square()), math.log(tuning.CLOSE_UP_RATIO) ** 2 / 2
    bends = (bends / drops.clamp_min(1)).nan_to_num(0.0)
    grazing = (bends > least) & (bends.amin(1, keepdim=True) < -least)
    rising = _rises(drops) > tuning.MIN_RISE
    best, stop = heights.where(rising, -math.inf).max(1)
    stop = stop.where(best > -math.inf, bends.argmax(1))
    found = (rising | grazing).any(1)
    return Sweep.of(points[found, stop[found]], heights[found, stop[found]])
