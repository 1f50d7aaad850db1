"""Telling rounding noise from density.

Far outside its prior a model can lose every digit, as a Kalman filter does at variances of e⁻⁶⁰,
and return any number at all. The few that are huge would pass for the only mode.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from . import tuning
from .peaks import Peaks


class RoundingScreen(NamedTuple):
    """Doubts each point outside the box of the prior's draws that is higher than `ceiling`."""

    box: Tensor  # [2, dim]: the low and the high corner
    ceiling: float

    @classmethod
    def around(cls, prior: Tensor, points: Tensor, heights: Tensor) -> RoundingScreen:
        """For these `prior` draws, with the highest of the `points` among them as its ceiling."""
        low, high = prior.aminmax(dim=0)
        margin = tuning.BOX_MARGIN * (high - low)
        low, high = low - margin, high + margin
        inside = ((points >= low) & (points <= high)).all(1)
        return cls(torch.stack([low, high]), float(heights.where(inside, -math.inf).max()))

    def trusting(self, modes: Peaks) -> RoundingScreen:
        """With these modes inside the box, and a ceiling that no point with weight is under."""
        if self.ceiling == math.inf:
            return self
        margin = tuning.MODE_MARGIN * modes.frames.norm(dim=2)
        corners = torch.cat([self.box, modes.points - margin, modes.points + margin])
        ceiling = float(modes.heights.max()) - tuning.SCREENED_DEPTH
        return RoundingScreen(torch.stack(corners.aminmax(dim=0)), ceiling)

    def __call__(self, log_prob: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """`log_prob(points)`, but -inf where a nudge to the last few digits changes it."""
        heights = log_prob(points)
        rows = torch.nonzero((heights > self.ceiling) & (heights < math.inf))[:, 0]
        if len(rows):
            rows = rows[((points[rows] < self.box[0]) | (points[rows] > self.box[1])).any(1)]
        if not len(rows):
            return heights
        steady = is_steady(log_prob, points[rows], heights[rows])
        return heights.index_fill(0, rows[~steady], -math.inf)


def is_steady(log_prob: Callable[[Tensor], Tensor], points: Tensor, heights: Tensor) -> Tensor:
    """Whether each point keeps its height when its last few digits are nudged."""
    # Noise takes few values, so one nudge often leaves it as it was. These are all different.
    eps, count, dim = torch.finfo(points.dtype).eps, tuning.NUM_NUDGES, points.shape[1]
    pattern = torch.arange(1, count * dim + 1, device=points.device).to(points).square().sin()
    factors = 1 + tuning.NUDGE * eps * pattern.view(count, 1, dim)
    nudged = log_prob((points * factors).flatten(0, 1))
    tolerance = tuning.MAX_NUDGE_CHANGE + 100 * tuning.NUDGE * eps * heights.abs()
    return ((nudged.view(count, -1) - heights).abs() < tolerance).all(0)
