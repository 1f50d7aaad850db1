"""How far a peak reaches: its width where curvature misleads, and whether its tails end."""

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


def has_endless_tail(evaluator: Evaluator, peaks: Peaks) -> bool:
    """Whether, along an axis of the highest peak or a coordinate, mass never stops arriving.

    The mass per unit of log distance is distance × density. It must fall for the integral to be
    finite. Each line goes further only while it has not, so few targets see a far point.
    """
    point, top, frame, *_ = (part[peaks.heights.argmax()] for part in peaks)
    if top + 1 == top and top > 0:
        return True  # the ascent rose until rounding hid every step
    # The longest marginal sd in conditional sds: how thin an oblique ridge is.
    elongation = float((frame.norm(dim=1) * torch.linalg.inv_ex(frame)[0].norm(dim=0)).max())
    if 100 * tuning.FLAT_DISTANCE < elongation < math.inf:
        return True  # its width was measured where rounding loses the ridge
    axes = torch.cat([frame.T, frame.norm(dim=1).diag()])
    axes = torch.cat([axes, -axes])
    masses = top.expand(len(axes))
    for distance in tuning.TAIL_DISTANCES:
        if not len(axes) or not evaluator.affords(len(axes)):
            return False
        previous, masses = masses, evaluator.heights(point + distance * axes) + math.log(distance)
        far = distance * max(1.0, elongation) >= tuning.FLAT_DISTANCE
        if far and (masses > top + math.log(distance) - 2).any():
            return True  # flat this far; further out, rounding would lose an oblique ridge
        going = masses > top - tuning.NEGLIGIBLE_LOG_MASS
        axes, previous, masses = axes[going], previous[going], masses[going]
    return bool((masses > previous - 0.1).any())
