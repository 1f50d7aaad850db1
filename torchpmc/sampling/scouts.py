"""A check that does not rest on the proposal's own draws.

Importance sampling cannot see mass where it never draws, and its diagnostics then look well. So
Metropolis walkers start from the draws of highest weight and move under the target, restricted to
where the weights are at least that high. They go where the mass is rather than where the proposal
is, and the mass that they carry to overwhelming weights estimates the mass being missed. Between
legs the promising walkers are split and share their mass, as in a weighted ensemble.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from ..core.resampling import shuffled_indices
from ..kernels import KernelMixture
from ..kernels.blocks import Moves
from .components import kin_of, scale_trils
from .surface import Surface

NUM_SCOUTS = 128
FRONTIER_MASS = 0.03
STEPS_PER_LEG = 5
MAX_LEGS = 12


class Report(NamedTuple):
    missed: float  # a share of the whole mass; too low, if anything
    points: Tensor  # where the scouts went
    heights: Tensor


def scout(
    surface: Surface, proposal: KernelMixture, points: Tensor, log_weights: Tensor, limit: float
) -> Report:
    """Walk from the proposal's own draws toward log weights above `limit`."""
    ratios, order = log_weights.double().sort(descending=True)
    masses = ratios.log_softmax(0)
    count = int((masses.exp().cumsum(0) < FRONTIER_MASS).sum()) + 1
    points, ratios, masses = points[order[:count]], ratios[:count], masses[:count]
    floor = min(float(ratios[-1]), limit)
    heights = ratios + proposal.log_prob(points)
    kernels = proposal.batched(surface.dim)
    trils = scale_trils(proposal, surface.dim) * (2.5 / math.sqrt(surface.dim))
    # The more components a target has needed, the longer its scouts are given to get anywhere.
    patience = min(5, sum(name.startswith("added") for name in proposal.names) // 5)
    trail, missed = [(points[:1], heights[:1])], 0.0
    for leg in range(MAX_LEGS):
        if not surface.affords(STEPS_PER_LEG * NUM_SCOUTS):
            break
        kin = kin_of(proposal, points)
        chances = _log_chances(masses + ratios.clamp_max(limit), kin, len(proposal))
        rows = shuffled_indices(chances, NUM_SCOUTS)
        points, heights, ratios, shapes = (
            points[rows],
            heights[rows],
            ratios[rows],
            trils[kin[rows]],
        )
        masses = (masses - chances)[rows] - math.log(NUM_SCOUTS)
        for _ in range(STEPS_PER_LEG):
            stride = 0.3 ** torch.rand_like(points[:, :1]).square()
            noise = standard_normal(points.shape, points) * stride
            trial = points + (shapes @ noise[..., None])[..., 0]
            level = surface.heights(trial)
            ratio = level - kernels.log_mixture(proposal.alpha, Moves(trial.to(proposal.alpha)))
            accept = (ratio >= floor) & (torch.rand_like(level).log() < level - heights)
            points = trial.where(accept[:, None], points)
            heights, ratios = level.where(accept, heights), ratio.where(accept, ratios)
        trail.append((points, heights))
        missed = max(missed, float(masses[ratios > limit].exp().sum()))
        if leg >= patience and ratios.max() < limit - (1.5 if leg else 2.5):
            break
    visited, levels = zip(*trail, strict=True)
    return Report(min(missed, 1.0), torch.cat(visited), torch.cat(levels).to(points))


def _log_chances(scores: Tensor, kin: Tensor, num_components: int) -> Tensor:
    """Equal chances for each component's walkers, so that a light fringe is not crowded out."""
    chances = (scores - scores.max()).clamp_min(-100).exp()
    totals = chances.new_zeros(num_components).index_add_(0, kin, chances)
    return (chances / totals[kin]).log().log_softmax(0)
