"""Walks along straight lines from a peak: how wide it really is, and whether it ends at all."""

from __future__ import annotations

import math

import torch

from .ascent import Peaks
from .surface import Surface

REACH = 1.5  # standard deviations
DROP = REACH**2 / 2  # what a normal's log density loses over that distance


def measured(surface: Surface, peaks: Peaks) -> Peaks:
    """Correct the frames on axes where curvature misleads: at kinks, edges and flat tops."""
    count, dim = peaks.points.shape
    if not surface.affords(2 * count * dim):
        return peaks
    rays = torch.cat([peaks.frames.mT, -peaks.frames.mT], 1).flatten(0, 1)
    origins = peaks.points.repeat_interleave(2 * dim, 0)
    tops = peaks.heights.repeat_interleave(2 * dim)
    drops = tops - surface.heights(origins + REACH * rays)
    odd = ((drops < DROP / 4) | (drops > DROP * 4)).view(count, 2, dim).any(1, keepdim=True)
    odd = odd.expand(count, 2, dim).flatten()
    # Bracket the distance at which each odd ray has lost DROP, then halve the bracket.
    inside = torch.where(drops < DROP, REACH, 0.0).double()
    outside = torch.where(drops < DROP, math.inf, REACH).double()
    for _ in range(24):
        rows = torch.nonzero(odd & (outside > 1.5 * inside))[:, 0]
        if not len(rows) or not surface.affords(len(rows)):
            break
        low, high = inside[rows], outside[rows]
        trial = torch.where(high.isinf(), low * 8, (low * high).sqrt())
        trial = torch.where(low == 0, high / 8, trial)
        near = tops[rows] - surface.heights(origins[rows] + trial[:, None] * rays[rows]) < DROP
        inside[rows], outside[rows] = trial.where(near, low), trial.where(~near, high)
    reach = torch.where(odd & outside.isfinite(), (inside + outside) / 2, REACH)
    stretch = reach.view(count, 2, dim).mean(1) / REACH
    return peaks._replace(frames=peaks.frames * stretch[:, None])


def has_endless_tail(surface: Surface, peak: Peaks) -> bool:
    """Whether, along an axis of the first peak or a coordinate, mass never stops arriving.

    The mass per unit of log distance is distance × density. It must fall for the integral to be
    finite. Each ray goes further only while it has not, so few targets see a far point.
    """
    point, top, frame, _ = (part[0] for part in peak)
    rays = torch.cat([frame.T, frame.norm(dim=1).diag()])
    rays = torch.cat([rays, -rays])
    masses = top.expand(len(rays))
    for distance in (30.0, 1e3, 1e6, 1e10, 1e15):
        if not len(rays) or not surface.affords(len(rays)):
            return False
        previous, masses = masses, surface.heights(point + distance * rays) + math.log(distance)
        if distance >= 1e10 and (masses > top + math.log(distance) - 2).any():
            return True  # flat this far; further out, rounding would lose an oblique ridge
        going = masses > top - 20
        rays, previous, masses = rays[going], previous[going], masses[going]
    return bool((masses > previous - 0.1).any())
