"""A tempered population, which narrows from a broad distribution q onto the mass.

It follows π_β ∝ q^(1 - β) π^β from β = 0 to 1 by reweighting, resampling and Metropolis moves
(Del Moral, Doucet and Jasra 2006, "Sequential Monte Carlo samplers"). It needs no derivatives, so
plateaus, ridges and noise do not mislead it, and the product of its mean weights estimates Z.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...core.diagnostics import effective_sample_size
from ...core.randomness import standard_normal
from ...core.resampling import shuffled_indices
from ...kernels import MultivariateStudentT
from ..evaluator import Evaluator
from . import tuning


class Population(NamedTuple):
    """Draws of equal weight, and the evidence if they reached β = 1."""

    points: Tensor
    heights: Tensor
    log_evidence: float | None
    se: float

    @property
    def least_log_evidence(self) -> float | None:
        """A population that loses a mode gives too low an estimate, so it bounds only below."""
        if self.log_evidence is None:
            return None
        return self.log_evidence - tuning.TEMPERED_MARGIN - tuning.TEMPERED_ERRORS * self.se


def temper(evaluator: Evaluator, broad: Distribution, size: int, limit: int) -> Population | None:
    """Cool `size` draws within `limit` evaluations. None if too few have positive density."""
    moves = int(tuning.MIN_MOVES + tuning.MOVES_PER_DIM * evaluator.dim)
    if size < 8 * (evaluator.dim + 1) or not evaluator.has_room(size * (1 + moves)):
        return None
    points = broad.sample(torch.Size([size]))
    heights, end = evaluator.heights(points), evaluator.used + limit
    if (heights > -math.inf).sum() <= evaluator.dim + 1:
        return None
    beta, log_evidence, stride = 0.0, 0.0, 1.7 / math.sqrt(evaluator.dim)
    spread = (points - points.median(0).values).abs().median(0).values
    ancestors = torch.arange(size, device=points.device)
    for _ in range(tuning.MAX_TEMPERATURES):
        if evaluator.used > end or not evaluator.has_room(size * moves):
            break
        ratios = heights - broad.log_prob(points)
        rise = _next_rise(ratios, 1 - beta)
        last, beta = rise == 1 - beta, beta + rise
        log_evidence += float((rise * ratios).logsumexp(0)) - math.log(size)
        rows = shuffled_indices(rise * ratios, size)
        points, heights, ancestors = points[rows], heights[rows], ancestors[rows]
        fitted = _fitted_student(points)
        for move in range(moves):
            if fitted is not None and move % 2:
                trial = fitted.sample(torch.Size([size]))
                odds = fitted.log_prob(points) - fitted.log_prob(trial)
            else:
                trial, odds = _differential_move(points, stride, spread), torch.zeros_like(heights)
            level = evaluator.heights(trial)
            before, after = broad.log_prob(torch.stack([points, trial]))
            gain = beta * (level - heights) + (1 - beta) * (after - before) + odds
            accept = torch.rand_like(gain).log() < gain
            points, heights = trial.where(accept[:, None], points), level.where(accept, heights)
            if fitted is None or not move % 2:
                stride *= math.exp(2 * (float(accept.double().mean()) - tuning.ACCEPTANCE))
        if last:
            # The fewer first draws have descendants, the larger the error (Chan and Lai 2013).
            shares = ancestors.bincount() / size
            return Population(points, heights, log_evidence, float(shares.norm()))
    return Population(points, heights, None, math.inf)


def _next_rise(ratios: Tensor, most: float) -> float:
    """The rise of β, up to `most`, whose weights keep their share of the ESS."""
    ratios = ratios[ratios > -math.inf]
    wanted = tuning.KEPT_ESS * len(ratios)
    rise, spread = most, float(ratios.max() - ratios.median())
    if spread * rise > 30:  # the lower half would have no weight at all
        rise = 30 / spread
    while effective_sample_size(rise * ratios) < wanted:
        rise *= 0.8
    return rise


def _fitted_student(points: Tensor) -> Distribution | None:
    """Independent proposals from it mix in one step wherever the population is nearly normal."""
    mean = points.mean(0)
    factor, failed = torch.linalg.cholesky_ex((points - mean).T @ (points - mean) / len(points))
    if failed:
        return None
    return MultivariateStudentT(tuning.FITTED_DF, mean, scale_tril=factor, validate_args=False)


def _differential_move(points: Tensor, stride: float, spread: Tensor) -> Tensor:
    """x + γ (a - b) for two other members, which takes the population's shape at any scale.

    With γ = 1 it jumps between modes (ter Braak 2006, "A Markov chain Monte Carlo version of the
    genetic algorithm Differential Evolution"). Where a and b are copies, as when one lucky draw
    has taken over, the step is instead a random one on some scale below `spread`.
    """
    order = torch.randperm(len(points), device=points.device)
    steps = points[order] - points[order.roll(1)]
    noise = standard_normal(points.shape, points)
    small = noise * spread * 0.1 ** (tuning.RESTART_DECADES * torch.rand_like(points[:, :1]))
    steps = small.where((steps == 0).all(1, keepdim=True), steps * (1 + noise / 20))
    luck = torch.rand_like(points[:, :1])
    return points + steps * torch.where(luck < 0.1, 1.0, stride * 10 ** (0.5 - luck))
