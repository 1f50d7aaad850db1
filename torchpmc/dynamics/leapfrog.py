"""Hamiltonian Monte Carlo for a batch of chains, in coordinates whose metric is the identity."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from .gradient import Gradient

JITTER = (0.5, 1.2)  # of each chain's step, so that no length resonates with the target
DIVERGENCE = 1000.0  # an energy error that no stable trajectory has, as in Stan
FADING = 0.7  # a reward this far below the best says that longer trajectories only cost more


class Position(NamedTuple):
    """The chains' points, with their log densities and gradients."""

    points: Tensor
    levels: Tensor
    slopes: Tensor

    def rows(self, chosen: Tensor | slice) -> Position:
        return Position(*(part[chosen] for part in self))


def trajectory(
    gradient: Gradient, start: Position, steps: Tensor
) -> Iterator[tuple[Position, Tensor]]:
    """After each leapfrog step from a fresh momentum: the position, and the error in energy."""
    low, high = JITTER
    steps = (steps * low * (high / low) ** torch.rand_like(steps))[:, None]
    momenta = standard_normal(start.points.shape, start.points)
    energies = momenta.square().sum(1) / 2 - start.levels
    points, halves, slopes = start.points, steps / 2, start.slopes
    while True:
        momenta = torch.addcmul(momenta, halves, slopes)
        points = torch.addcmul(points, steps, momenta)
        levels, slopes = gradient(points)
        momenta.addcmul_(halves, slopes)
        errors = momenta.square().sum(1) / 2 - levels - energies
        yield Position(points, levels, slopes), errors.nan_to_num(math.inf, math.inf, math.inf)


def transition(
    gradient: Gradient, start: Position, steps: Tensor, num_steps: int
) -> tuple[Position, Tensor]:
    """The chains after one trajectory and its Metropolis test, and the errors in energy."""
    end, errors = next(islice(trajectory(gradient, start, steps), num_steps - 1, None))
    accepted = torch.rand_like(errors).log() < -errors
    pairs = zip(end, start, strict=True)
    return Position(
        *(a.where(accepted.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs)
    ), errors


def rewards(
    gradient: Gradient, start: Position, steps: Tensor, lengths: Sequence[int]
) -> dict[int, float]:
    """The effective draws for each gradient that trajectories of these lengths would give.

    With J the expected squared jump in units of the variance, lag-one autocorrelation gives
    J / (4 - J) effective draws. J is that of the slowest coordinate (Fearnhead and Taylor 2013), or
    of the squares if they are slower (Hoffman, Radul and Sountsov 2021). One trajectory serves all.
    """
    centre = start.points.mean(0)
    offsets = start.points - centre
    found = dict.fromkeys(lengths, 0.0)
    for length, (end, errors) in enumerate(trajectory(gradient, start, steps), 1):
        if length in found:
            chances = (-errors).clamp_max(0).exp()
            ends = (end.points - centre).where(chances[:, None] > 0, offsets)
            jumps = [
                chances @ (after - before).square() / (len(ends) * before.var(0))
                for before, after in ((offsets, ends), (offsets.square(), ends.square()))
            ]
            jump = float(jumps[0].min().minimum(jumps[1].mean()).nan_to_num(0.0).clamp_max(2))
            found[length] = jump / (4 - jump) / length
            best = max(found.values())
            if length == max(lengths) or found[length] < FADING * best or 1 / (2 * length) < best:
                break
    return found
