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
from torch.nn.functional import normalize, pad

from ...core.randomness import standard_normal
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks
from .sweep import Sweep


def bumps(evaluator: Evaluator, modes: Peaks, prior: Tensor | None, count: int) -> Sweep:
    """Points at which the density rises again, on `count` paths from the heaviest modes."""
    origins = modes.select(slice(min(count, tuning.PATH_ORIGINS)))
    each, sparse = count // origins.size, tuning.MIN_PATHS // origins.size
    bent = 0 if prior is None else max(0, each - sparse) // tuning.NUM_LADDERS
    parts = []
    for point, frame in zip(origins.points, origins.frames, strict=True):
        parts.append(_straight(point, frame, each - bent * tuning.NUM_LADDERS, sparse))
        if prior is not None and bent:
            parts.append(_tempered(point, frame, prior, bent))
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
    return pad(predicted - drops[:, 1:-1], (1, 1)).nan_to_num(0.0, 0.0, 0.0)


def _rises(drops: Tensor) -> Tensor:
    """How much higher each stop is than the lowest before it, the mode included."""
    return (drops.cummax(1).values.clamp_min(0) - drops).nan_to_num(0.0, tuning.NEGLIGIBLE_DROP)


def _straight(point: Tensor, frame: Tensor, count: int, sparse: int) -> tuple[Tensor, Tensor]:
    """Stops `[count, stops, dim]` on straight lines, and their squared distances in the frame."""
    noise = standard_normal((count, len(point)), point)
    noise[:sparse] = _sparse_directions(frame, noise[:sparse])
    radii = _ladders(tuning.NEAREST, torch.full_like(noise[:, :1], tuning.FARTHEST))
    directions = normalize(noise) @ frame.T
    return torch.addcmul(point, radii[..., None], directions[:, None]), radii.square()


def _tempered(point: Tensor, frame: Tensor, prior: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The same for `count` paths on each ladder, which bend to stay where the prior has mass.

    A path follows one draw of the mode's normal as it is tempered toward the prior: at radius r,
    an axis on which the prior reaches R is stretched by (1 / r² + 1 / R²)^(-1/2).
    """
    dim = len(point)
    white = torch.linalg.solve_ex(frame, (prior - point).T)[0].nan_to_num(0.0, 0.0, 0.0)
    white = white[:, white.norm(dim=0).argsort()[: 1 + len(prior) * 9 // 10]]  # not the far tail
    padded = pad(white * math.sqrt(dim / len(prior)), (0, dim))
    rotation, reach, _ = torch.linalg.svd(padded, full_matrices=False)
    reach = (tuning.PRIOR_REACH * reach).clamp_min(4 * tuning.NEAREST)
    ends = torch.stack([reach[:1], reach[:1].clamp_max(tuning.FARTHEST)])
    radii = _ladders(math.sqrt(dim) + 1, ends.repeat(tuning.NUM_LADDERS // 2, 1))  # from the bulk
    stretch = (radii[..., None] ** -2 + (2 * reach) ** -2).rsqrt().mT  # [ladders, dim, stops]
    noise = normalize(standard_normal((tuning.NUM_LADDERS, count, dim), point), dim=2)
    maps = stretch[..., None] * (frame @ rotation).T[:, None]
    points = torch.baddbmm(point.repeat(tuning.NUM_STOPS), noise, maps.flatten(2))
    return points.view(-1, tuning.NUM_STOPS, dim), (noise.square() @ stretch.square()).flatten(0, 1)


def _ladders(nearest: float, ends: Tensor) -> Tensor:
    """For each of `ends [n, 1]`, radii in equal ratios up to it, from a random first one."""
    stops = torch.arange(tuning.NUM_STOPS, device=ends.device) + torch.rand_like(ends)
    return nearest * (stops * (ends / nearest).log() / tuning.NUM_STOPS).exp()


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
    # A line into a narrow basin bends up and then down, even if it only grazes it. A slow rise far
    # below the mode is mostly a scale parameter that grows to excuse the others.
    bends, least = _excess(drops, scales.square()), math.log(tuning.CLOSE_UP_RATIO) ** 2 / 2
    bends = (bends / drops.clamp_min(1)).nan_to_num(0.0)
    narrow = (bends.amax(1) > least) & (bends.amin(1) < -least)
    rising = _rises(drops) > tuning.MIN_RISE
    best, stop = heights.where(rising, -math.inf).max(1)
    stop = stop.where(best > -math.inf, bends.argmax(1))
    found = narrow | (best > tops[rows] - tuning.NEGLIGIBLE_DROP)
    return Sweep.of(points[found, stop[found]], heights[found, stop[found]])
