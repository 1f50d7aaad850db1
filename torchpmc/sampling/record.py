"""Every place where mass was seen. It outlives a change of method, and a checkpoint keeps it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor


class Record(NamedTuple):
    """Optima, shelves of the scales, other modes of the effects, and the user's own points."""

    points: Tensor  # of the whole space
    heights: Tensor  # in the landscape that was last searched
    log_masses: Tensor  # estimates; NaN for a point that has not been weighed
    stands_for: Tensor  # how many like it the search may not have seen

    @classmethod
    def at(
        cls, points: Tensor, heights: Tensor | float = math.nan, masses: Tensor | float = math.nan
    ) -> Record:
        zeros = points.new_zeros(len(points), dtype=torch.float64)
        return cls(points.double(), zeros + heights, zeros + masses, zeros)

    @property
    def size(self) -> int:
        return len(self.points)

    @property
    def weighed(self) -> Tensor:
        return ~self.log_masses.isnan()

    def select(self, rows: Tensor | slice) -> Record:
        return Record(*(part[rows] for part in self))

    def extend(self, other: Record) -> Record:
        return Record(*(torch.cat(pair) for pair in zip(self, other, strict=True)))
