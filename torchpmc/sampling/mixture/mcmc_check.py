"""The MCMC check, which does not rest on the proposal's own draws.

Importance sampling cannot see mass where it never draws, and its diagnostics then look well. So
Metropolis chains start from the draws of highest weight and move under the target, restricted to
where the weights are at least that high. They go where the mass is rather than where the proposal
is, and the mass that they carry to overwhelming weights estimates the mass being missed. Between
legs the promising chains are split and share their mass, as in a weighted ensemble (Huber and Kim
1996).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.randomness import standard_normal
from ...core.resampling import shuffled_indices
from ...kernels import KernelMixture
from ...kernels.blocks import Moves
from .. import tuning
from ..evaluator import Evaluator
from .components import owners_of, scale_trils


class Report(NamedTuple):
    missed: float  # a share of the whole mass; too low, if anything
    points: Tensor  # where the chains went
    heights: Tensor


def mcmc_check(
    evaluator: Evaluator,
    proposal: KernelMixture,
    points: Tensor,
    log_weights: Tensor,
    limit: float,
    thrift: float,
    confirming: bool,
) -> Report:
    """Walk from the proposal's own draws toward log weights above `limit`.

    A costly target gets `thrift` times fewer chains and legs. A check that is `confirming` a clean
    one has longer legs, as the last of a bent tail is slow to reach.
    """
    num_chains = int(tuning.NUM_CHAINS / thrift)
    ratios, order = log_weights.double().sort(descending=True)
    masses = ratios.log_softmax(0)
    count = int((masses.exp().cumsum(0) < tuning.START_MASS).sum()) + 1
    points, ratios, masses = points[order[:count]], ratios[:count], masses[:count]
    floor = min(float(ratios[-1]), limit)
    heights = ratios + proposal.log_prob(points)
    kernels = proposal.batched(evaluator.dim)
    trils = scale_trils(proposal, evaluator.dim) * (2.5 / math.sqrt(evaluator.dim))
    # The more components a target has needed, the longer its chains are given to get anywhere.
    patience = min(5, sum(name.startswith("added") for name in proposal.names) // 5)
    steps = tuning.STEPS_PER_LEG * (1 + 2 * confirming * int(patience / thrift**2))
    trail, missed = [(points[:1], heights[:1])], 0.0
    for leg in range(int(tuning.MAX_LEGS / thrift)):
        if not evaluator.affords(steps * num_chains):
            break
        owners = owners_of(proposal, points)
        chances = _log_chances(masses + ratios.clamp_max(limit), owners, len(proposal))
        rows = shuffled_indices(chances, num_chains)
        points, heights, ratios, shapes = (
            points[rows],
            heights[rows],
            ratios[rows],
            trils[owners[rows]],
        )
        masses = (masses - chances)[rows] - math.log(num_chains)
        for _ in range(steps):
            stride = 0.3 ** torch.rand_like(points[:, :1]).square()
            noise = standard_normal(points.shape, points) * stride
            trial = points + (shapes @ noise[..., None])[..., 0]
            level = evaluator.heights(trial)
            ratio = level - kernels.log_mixture(proposal.alpha, Moves(trial.to(proposal.alpha)))
            accept = (ratio >= floor) & (torch.rand_like(level).log() < level - heights)
            points = trial.where(accept[:, None], points)
            heights, ratios = level.where(accept, heights), ratio.where(accept, ratios)
        if len(rows := torch.nonzero(ratios > limit)[:, 0]):  # rounding noise would pass for mass
            sound = torch.ones_like(accept).index_copy(0, rows, evaluator.is_sound(points[rows]))
            if not sound.any():
                break
            points, heights, ratios, masses = (x[sound] for x in (points, heights, ratios, masses))
        trail.append((points, heights))
        missed = max(missed, float(masses[ratios > limit].exp().sum()))
        if leg >= patience and ratios.max() < limit - (1.5 if leg else 2.5):
            break
    visited, levels = zip(*trail, strict=True)
    return Report(min(missed, 1.0), torch.cat(visited), torch.cat(levels).to(points))


def _log_chances(scores: Tensor, owners: Tensor, num_components: int) -> Tensor:
    """Equal chances for each component's chains, so that a light fringe is not crowded out."""
    chances = (scores - scores.max()).clamp_min(-100).exp()
    totals = chances.new_zeros(num_components).index_add_(0, owners, chances)
    return (chances / totals[owners]).log().log_softmax(0)
