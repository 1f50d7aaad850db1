"""A check that does not rest on the proposal's own draws.

Importance sampling cannot see mass where it never draws, and its diagnostics then look well. So
Metropolis walkers start from the draws of highest weight and move under the target, restricted to
where the weights are at least that high. They go where the mass is rather than where the proposal
is, and the share of them that reach overwhelming weights estimates the mass being missed.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from ..core.resampling import shuffled_indices
from ..core.weights import normalized
from ..kernels import KernelMixture
from .components import kin_of
from .surface import Surface

NUM_SCOUTS = 256
FRONTIER_MASS = 0.05
STEPS_PER_LEG = 5
MAX_LEGS = 7


class Report(NamedTuple):
    missed: float  # a share of the whole mass; too low, if anything
    points: Tensor  # where the scouts went
    heights: Tensor


def scout(
    surface: Surface,
    proposal: KernelMixture,
    points: Tensor,
    log_weights: Tensor,
    log_limit: float,
) -> Report:
    """Walk from the proposal's own draws toward log weights above `log_limit`."""
    order = log_weights.argsort(descending=True)
    mass = normalized(log_weights[order]).cumsum(0)
    frontier = order[: int((mass < FRONTIER_MASS).sum()) + 1]
    share, floor = float(mass[len(frontier) - 1]), min(float(log_weights[frontier[-1]]), log_limit)
    rows = frontier[shuffled_indices(log_weights[frontier], NUM_SCOUTS)]
    points, ratios = points[rows], log_weights[rows].double()
    heights = ratios + proposal.log_prob(points)
    trail, missed = [(points, heights)], 0.0
    for leg in range(MAX_LEGS):
        if not surface.affords(STEPS_PER_LEG * NUM_SCOUTS):
            break
        shapes = kin_of(proposal, points) * (2 / math.sqrt(surface.dim))
        for _ in range(STEPS_PER_LEG):
            stride = 0.15 ** torch.rand_like(points[:, :1]).square()
            noise = standard_normal(points.shape, points) * stride
            trial = points + (shapes @ noise[..., None])[..., 0]
            level = surface.heights(trial)
            ratio = level - proposal.log_prob(trial)
            accept = (ratio >= floor) & (torch.rand_like(level).log() < level - heights)
            points = trial.where(accept[:, None], points)
            heights, ratios = level.where(accept, heights), ratio.where(accept, ratios)
        trail.append((points, heights))
        missed = max(missed, share * float((ratios > log_limit).double().mean()))
        if ratios.max() < log_limit - (1.5 if leg else 2.5):  # nobody is getting near
            break
        # Splitting: the better half goes on, doubled, and may not fall back.
        floor = min(float(ratios.median()), log_limit)
        ahead = ratios >= floor
        share *= float(ahead.double().mean())
        rows = shuffled_indices(ahead.double().log(), NUM_SCOUTS)
        points, heights, ratios = points[rows], heights[rows], ratios[rows]
    visited, levels = zip(*trail, strict=True)
    return Report(missed, torch.cat(visited), torch.cat(levels).to(points))
