"""Estimating, from how often each mode was reached, what the search has not seen."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks, significant


class Census(NamedTuple):
    modes: Peaks  # the optima that have mass
    isolated: Tensor  # for each, whether it is a top that a valley parts from its neighbour
    stands_for: Tensor  # for each, how many like it may be unseen
    rival_hits: float  # how often a narrow mode as good as the best would have been reached

    @property
    def unseen(self) -> float:
        """The mass of the modes not found, as a share of those found."""
        masses = self.modes.log_masses.clamp_min(-1e300)
        return float(masses.clamp_max(self.modes.trusted_max(masses)).softmax(0) @ self.stands_for)

    @property
    def resolved(self) -> bool:
        """Whether the sweeps were fine enough for the landscape."""
        return self.rival_hits >= tuning.WANTED_HITS

    def unevenness(self, nested: bool) -> float:
        """The log ratio of the volumes of the heavy modes, with or without any inside another."""
        heavy = self.modes.log_masses.softmax(0) > tuning.UNSEEN_LIMIT / 2
        modes = self.modes.select(self.isolated & self.modes.smooth & heavy)
        volumes = modes.log_volumes
        if not nested:
            inside = modes.distances(modes.points) < modes.points.shape[1]
            volumes = volumes[inside.sum(0) == 1]
        return float(volumes.max() - volumes.min()) if len(volumes) else 0.0

    @property
    def saturated(self) -> bool:
        return self.resolved and self.unseen < tuning.UNSEEN_ALARM


def census(evaluator: Evaluator, optima: Peaks, clusters: Peaks) -> Census:
    """Count the hits of the `optima` that have mass.

    The modes reached once stand for as many that were never reached (Good 1953, "The population
    frequencies of species"). That count is 0 by luck too often to stop on, so a mode with h hits
    stands for e^(1 - h), which errs high. If every ascent ended at one place, that is all.
    """
    modes = significant(optima)
    isolated = _isolated(evaluator, modes) & (modes.smooth | (modes.hits > 0))
    counted = isolated & ~_within(clusters, modes) & (optima.size > 1)
    stands_for = (1 - modes.hits).clamp_max(0).exp() * counted
    return Census(modes, isolated, stands_for, _rival_hits(optima.select(optima.smooth)))


def _rival_hits(optima: Peaks) -> float:
    """In a rugged landscape the highest peak found may only be the widest.

    Hits go with volume, so scale the best peaks' hits to the volume of a narrow optimum.
    """
    if optima.size < tuning.RUGGED_OPTIMA:
        return math.inf
    optima = optima.by_falling(optima.heights).select(slice(2 * tuning.RUGGED_OPTIMA))
    volumes = optima.log_volumes.clamp_min(-1e300)
    ratios = (volumes.quantile(tuning.NARROW_QUANTILE) - volumes).exp()
    best = optima.heights > optima.heights[0] - tuning.SAME_HEIGHT
    return float((optima.hits * ratios.clamp(1 / tuning.MAX_NARROWING, 1))[best].sum())


def _within(clusters: Peaks, modes: Peaks) -> Tensor:
    """Which modes are ripples on a cluster of the tempered population, whose draws meet them."""
    levels = clusters.heights[:, None] - clusters.distances(modes.points) / 2
    small = modes.log_masses < clusters.log_masses[:, None] + math.log(tuning.RIPPLE_SHARE)
    return (small & (modes.heights < levels + math.log(tuning.RIPPLE_WEIGHT))).any(0)


def _isolated(evaluator: Evaluator, modes: Peaks) -> Tensor:
    """The hill-valley test (Ursem 1999) on the line to the nearest mode that is about as high.

    A ridge or a plateau has no end of optima, and counting them says nothing.
    """
    rivals = modes.heights > modes.heights[:, None] - tuning.SAME_HEIGHT
    distances = modes.distances(modes.points).where(rivals, math.inf).fill_diagonal_(math.inf)
    gap, nearest = distances.min(1)
    isolated, rows = torch.ones_like(modes.smooth), torch.nonzero(gap < math.inf)[:, 0]
    between = modes.points.new_tensor([0.15, 0.5, 0.85])[:, None]
    if len(rows) and evaluator.affords(len(rows) * len(between)):
        ends = modes.points[rows, None], modes.points[nearest[rows], None]
        floor = evaluator.heights(torch.lerp(*ends, between)).amin(1)
        isolated[rows] = floor < modes.heights[rows] - tuning.VALLEY_DEPTH
    return isolated
