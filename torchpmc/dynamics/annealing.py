"""Annealing between a standard normal and a target, and the evidence that it gives."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from .gradient import Gradient, force_of

MIN_OVERLAP = 2.0  # Σ σ(1 - σ): under about eight paths in common, log Z is only bracketed


class Path(NamedTuple):
    """Where annealing ended."""

    points: Tensor
    log_target: Tensor
    log_weights: Tensor  # of the whole path, read from the normal to the target


def log_standard_normal(points: Tensor) -> Tensor:
    return -0.5 * (points.square().sum(1) + points.shape[1] * math.log(2 * math.pi))


def anneal(
    gradient: Gradient, points: Tensor, num_steps: int, steps_per_turn: int, reverse: bool = False
) -> Path:
    """Carry normal draws to the target π or, in `reverse`, draws from π to the normal φ.

    This is annealed importance sampling (Neal 2001) through φ^(1-λ) π^λ, by Hamiltonian dynamics
    with no rejections (Geffner and Domke 2021). A step turns position and momentum through an
    angle h, which is exact for φ, and then kicks the momentum p by h λ ∇ log(π / φ). The weight

        log w = log π(end) - log φ(end) - Σ over kicks of the change in |p|² / 2

    has mean Z whatever h is. The momentum is kept for a whole turn, over which the effects of a
    skew in π cancel, and is then drawn afresh.
    """
    angle = 2 * math.pi / steps_per_turn
    cos, sin = math.cos(angle), math.sin(angle)
    momenta, heat = standard_normal(points.shape, points), points.new_zeros(len(points))
    log_target = log_ratio = heat
    force_at = force_of(gradient)
    for step in range(num_steps, 0, -1) if reverse else range(1, num_steps + 1):
        if not reverse:
            points, momenta = _turned(points, momenta, cos, sin)
        if step == num_steps:
            log_target, force = gradient(points)
            log_ratio = log_target - log_standard_normal(points)
        else:
            force = force_at(points)
        ends_turn = step % steps_per_turn == 0 and step < num_steps
        share = 0.5 if ends_turn or step == num_steps else 1.0
        kick = (force + points).mul_(share * angle * step / num_steps)
        heat = heat + (kick * momenta.add(kick, alpha=0.5)).sum(1)
        if ends_turn:
            momenta = standard_normal(points.shape, points)
            heat = heat + (kick * momenta.add(kick, alpha=0.5)).sum(1)
        momenta = momenta + kick
        if reverse:
            points, momenta = _turned(points, momenta, cos, sin)
    blown_up = math.inf if reverse else -math.inf
    log_weights = log_ratio + heat if reverse else log_ratio - heat
    return Path(points, log_target, log_weights.nan_to_num(blown_up, blown_up, blown_up))


def _turned(points: Tensor, momenta: Tensor, cos: float, sin: float) -> tuple[Tensor, Tensor]:
    return (cos * points).add_(momenta, alpha=sin), (cos * momenta).sub_(points, alpha=sin)


def acceptance_ratio(forward: Tensor, reverse: Tensor) -> tuple[float, float]:
    """log Z and its error from the log weights `[paths, chains]` of both directions.

    Bennett's (1976) estimate is the c at which Σ σ(forward - c) = Σ σ(c - reverse). Its terms are
    bounded, so no rare path can upset it. The error treats only the chains as independent.
    """
    forward, reverse = forward.double(), reverse.double()
    both = torch.cat([forward, reverse]).flatten()
    if not len(finite := both[both.isfinite()]):
        return math.nan, math.inf
    # Equivalently, half of all paths lie above c, so it is within a few units of their median.
    ordered = both.clamp(finite.min(), finite.max()).sort().values
    low, high = float(ordered[len(both) // 2 - 1]) - 30, float(ordered[len(both) // 2]) + 30
    for _ in range(50):
        middle = (low + high) / 2
        above = float((both - middle).sigmoid().mean()) > 0.5
        low, high = (middle, high) if above else (low, middle)
    ahead, behind = (forward - low).sigmoid(), (low - reverse).sigmoid()
    slope = float((ahead * (1 - ahead) + behind * (1 - behind)).sum())
    if slope < MIN_OVERLAP:
        return low, max(1.0, float(reverse.median() - forward.median()) / 2)
    by_chain = (ahead - behind).sum(0)
    return low, math.sqrt(len(by_chain) * float(by_chain.var())) / slope
