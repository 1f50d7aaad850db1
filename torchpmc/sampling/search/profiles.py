"""Walks along straight lines from a peak: how wide it is, what lies beyond, and whether it ends."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...core.randomness import standard_normal
from ..evaluator import Evaluator
from .ascent import Peaks

REACH = 1.5  # standard deviations
DROP = REACH**2 / 2  # what a normal's log density loses over that distance
NEAREST, SPACING, STOPS = 2.5, 1.25, 14  # a ray is sampled from 2.5 to 57 standard deviations


def measured(evaluator: Evaluator, peaks: Peaks) -> Peaks:
    """Correct the frames on axes where curvature misleads: at kinks, edges and flat tops."""
    count, dim = peaks.points.shape
    if not evaluator.affords(2 * count * dim):
        return peaks
    rays = torch.cat([peaks.frames.mT, -peaks.frames.mT], 1).flatten(0, 1)
    origins = peaks.points.repeat_interleave(2 * dim, 0)
    tops = peaks.heights.repeat_interleave(2 * dim)
    drops = tops - evaluator.heights(origins + REACH * rays)
    odd = ((drops < DROP / 4) | (drops > DROP * 4)).view(count, 2, dim).any(1, keepdim=True)
    odd = odd.expand(count, 2, dim).flatten()
    # Bracket the distance at which each odd ray has lost DROP, then halve the bracket.
    inside = torch.where(drops < DROP, REACH, 0.0).double()
    outside = torch.where(drops < DROP, math.inf, REACH).double()
    for _ in range(24):
        rows = torch.nonzero(odd & (outside > 1.5 * inside))[:, 0]
        if not len(rows) or not evaluator.affords(len(rows)):
            break
        low, high = inside[rows], outside[rows]
        trial = torch.where(high.isinf(), low * 8, (low * high).sqrt())
        trial = torch.where(low == 0, high / 8, trial)
        near = tops[rows] - evaluator.heights(origins[rows] + trial[:, None] * rays[rows]) < DROP
        inside[rows], outside[rows] = trial.where(near, low), trial.where(~near, high)
    reach = torch.where(odd & outside.isfinite(), (inside + outside) / 2, REACH)
    stretch = reach.view(count, 2, dim).mean(1) / REACH
    return peaks._replace(frames=peaks.frames * stretch[:, None])


def beyond_valleys(evaluator: Evaluator, peaks: Peaks, num_rays: int) -> tuple[Tensor, Tensor]:
    """Points, with their heights, where the density rises again along rays from the peaks.

    A narrow mode has a basin too small for scattered starts to hit, and a ray costs far less than
    an ascent.
    """
    origins, rays = peaks.points.new_empty(2, num_rays, evaluator.dim)
    for row, (point, frame) in enumerate(zip(peaks.points, peaks.frames, strict=True)):
        own = slice(row, None, len(peaks.points))
        origins[own], rays[own] = point, _directions(frame, len(rays[own]))
    stops = torch.arange(STOPS, device=rays.device) + torch.rand_like(rays[:, :1])
    points = origins[:, None] + (NEAREST * SPACING**stops)[..., None] * rays[:, None]
    heights = evaluator.heights(points)
    rises = (heights - heights.cummin(1).values).nan_to_num(0.0) > 1
    best, stop = heights.where(rises, -math.inf).max(1)
    found = rises.any(1)
    return points[found, stop[found]], best[found]


def _directions(frame: Tensor, count: int) -> Tensor:
    """Steps of one standard deviation.

    In many dimensions a random ray hits nothing, so most then move just one or two parameters, and
    the others only as far as they are correlated with those.
    """
    dim = len(frame)
    noise = standard_normal((count, dim), frame)
    ranks = torch.rand_like(noise).argsort(1)
    moved = 1 + (torch.rand_like(noise[:, :1]) < 2 / 3)
    sparse = (noise * (ranks < moved) / frame.norm(dim=1)) @ frame
    white = noise.where(torch.rand_like(noise[:, :1]) < min(1.0, (4.5 / dim) ** 2), sparse)
    return white / white.norm(dim=1, keepdim=True) @ frame.T


def has_endless_tail(evaluator: Evaluator, peak: Peaks) -> bool:
    """Whether, along an axis of the first peak or a coordinate, mass never stops arriving.

    The mass per unit of log distance is distance × density. It must fall for the integral to be
    finite. Each ray goes further only while it has not, so few targets see a far point.
    """
    point, top, frame, _ = (part[0] for part in peak)
    if top + 1 == top and top > 0:
        return True  # the ascent rose until rounding hid every step
    rays = torch.cat([frame.T, frame.norm(dim=1).diag()])
    rays = torch.cat([rays, -rays])
    masses = top.expand(len(rays))
    for distance in (30.0, 1e3, 1e6, 1e10, 1e15):
        if not len(rays) or not evaluator.affords(len(rays)):
            return False
        previous, masses = masses, evaluator.heights(point + distance * rays) + math.log(distance)
        if distance >= 1e10 and (masses > top + math.log(distance) - 2).any():
            return True  # flat this far; further out, rounding would lose an oblique ridge
        going = masses > top - 20
        rays, previous, masses = rays[going], previous[going], masses[going]
    return bool((masses > previous - 0.1).any())
