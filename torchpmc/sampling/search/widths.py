"""How far a peak reaches, where its curvature misleads."""

from __future__ import annotations

import math

import torch

from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks


def measured(evaluator: Evaluator, peaks: Peaks) -> Peaks:
    """Correct the frames at kinks, edges and flat tops.

    A normal's log density drops by r² / 2 at r standard deviations. On an axis where it does not,
    bisection finds the distance at which it does.
    """
    count, dim = peaks.points.shape
    if not count or not evaluator.affords(2 * count * dim):
        return peaks
    reach, growth, tolerance = tuning.WIDTH_REACH, tuning.BRACKET_GROWTH, tuning.WIDTH_TOLERANCE
    wanted = reach**2 / 2
    axes = torch.cat([peaks.frames.mT, -peaks.frames.mT], 1).flatten(0, 1)
    origins = peaks.points.repeat_interleave(2 * dim, 0)
    tops = peaks.heights.repeat_interleave(2 * dim)
    drops = tops - evaluator.heights(origins + reach * axes)
    odd = (drops < wanted / tolerance) | (drops > wanted * tolerance)
    odd = odd.view(count, 2, dim).any(1, keepdim=True).expand(count, 2, dim).flatten()
    inside = torch.where(drops < wanted, reach, 0.0).double()
    outside = torch.where(drops < wanted, math.inf, reach).double()
    for _ in range(tuning.MAX_BRACKET_STEPS):
        rows = torch.nonzero(odd & (outside > 1.5 * inside))[:, 0]
        if not len(rows) or not evaluator.affords(len(rows)):
            break
        low, high = inside[rows], outside[rows]
        trial = torch.where(high.isinf(), low * growth, (low * high).sqrt())
        trial = torch.where(low == 0, high / growth, trial)
        near = tops[rows] - evaluator.heights(origins[rows] + trial[:, None] * axes[rows]) < wanted
        inside[rows], outside[rows] = trial.where(near, low), trial.where(~near, high)
    found = torch.where(odd & outside.isfinite(), (inside + outside) / 2, reach)
    return peaks._replace(frames=peaks.frames * found.view(count, 2, dim).mean(1)[:, None] / reach)
