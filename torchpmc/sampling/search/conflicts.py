"""Under heavy tails a location can side with its prior or with its data, however far apart."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from ..evaluator import Evaluator
from . import tuning
from .sweep import Sweep


def far_rises(evaluator: Evaluator, point: Tensor, sds: Tensor) -> Sweep:
    """Points on the real coordinates' heavy tails at which the fall eases, or turns into a rise."""
    nothing, axes = Sweep(point[None][:0], point[:0]), torch.nonzero(evaluator.is_real)[:, 0]
    if not len(axes) or not evaluator.has_room(4 * len(axes) + 1):
        return nothing
    moves = one_hot(axes, len(point)) * sds
    moves = torch.cat([moves, -moves])
    probes = tuning.TAIL_DISTANCES[1] * torch.cat([0 * moves[:1], moves, 2 * moves])
    top, near, far = evaluator.heights(point + probes).split([1, len(moves), len(moves)])
    # A fall that is slower than linear, or as yet far short of a normal's.
    heavy = (top - far < 1.9 * (top - near)) | (top - near < tuning.TAIL_DISTANCES[1] / 2)
    moves = moves[heavy][: tuning.MAX_SUSPECTS]
    stops = torch.arange(tuning.FAR_STOPS, device=point.device).to(point)
    if not len(moves) or not evaluator.has_room(len(moves) * len(stops)):
        return nothing
    points = point + (tuning.NEAREST * tuning.FAR_RATIO**stops)[:, None] * moves[:, None]
    heights = evaluator.heights(points)
    slopes = heights.diff().nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    eased = (slopes - slopes.cummin(1).values).nan_to_num(0.0, 0.0, 0.0) > tuning.MIN_EASING
    best, stop = slopes.where(eased, -torch.inf).max(1)
    rows = torch.nonzero(best > -torch.inf)[:, 0]
    ends = (stop[rows] + 3).clamp_max(len(stops) - 1)
    return _highest_between(
        evaluator, points[rows, stop[rows] + 1 - (best[rows] > 0).long()], points[rows, ends]
    )


def _highest_between(evaluator: Evaluator, inner: Tensor, outer: Tensor) -> Sweep:
    """So far out the slope is too slight for an ascent, so close in on the line."""
    shares = torch.linspace(0, 1, tuning.NUM_STOPS, dtype=inner.dtype, device=inner.device)
    found, rows = Sweep(inner[:0], inner[:0, 0]), range(len(inner))
    for _ in range(tuning.ZOOMS):
        if not len(rows) or not evaluator.affords(len(rows) * len(shares)):
            break
        line = torch.lerp(inner[:, None], outer[:, None], shares[:, None])
        heights, best = evaluator.heights(line).max(1)
        found = Sweep(line[rows, best], heights)
        inner, outer = (line[rows, (best + side).clamp(0, len(shares) - 1)] for side in (-1, 1))
    return found
