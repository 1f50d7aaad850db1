"""Hamiltonian Monte Carlo for a batch of chains, in coordinates whose metric is the identity."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from .gradient import Gradient, force_of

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


class Launch(NamedTuple):
    """All that decides the chains' trajectories."""

    start: Position
    momenta: Tensor
    steps: Tensor  # `[chains, 1]`

    def rows(self, chosen: Tensor) -> Launch:
        return Launch(self.start.rows(chosen), self.momenta[chosen], self.steps[chosen])


class Landing(NamedTuple):
    end: Position
    errors: Tensor  # in energy
    heating: Tensor  # the gain in kinetic energy


def launched(start: Position, steps: Tensor) -> Launch:
    """With fresh momenta, and steps of about these sizes."""
    low, high = JITTER
    steps = steps * low * (high / low) ** torch.rand_like(steps)
    return Launch(start, standard_normal(start.points.shape, start.points), steps[:, None])


def trajectory(gradient: Gradient, launch: Launch, stops: Sequence[int]) -> Iterator[Landing]:
    """Where the chains are after each of these rising numbers of leapfrog steps.

    Only there is the density computed, or anything read back from the device.
    """
    (points, first_levels, slopes), steps, force = launch.start, launch.steps, force_of(gradient)
    momenta, halves, kinetic = launch.momenta, steps / 2, launch.momenta.square().sum(1) / 2
    for done, stop in zip([0, *stops], stops, strict=False):
        momenta = torch.addcmul(momenta, halves, slopes)
        points = torch.addcmul(points, steps, momenta)
        for _ in range(stop - done - 1):
            points.addcmul_(steps, momenta.addcmul_(steps, force(points)))
        levels, slopes = gradient(points)
        heating = momenta.addcmul_(halves, slopes).square().sum(1) / 2 - kinetic
        errors = (heating - (levels - first_levels)).nan_to_num(math.inf, math.inf, math.inf)
        yield Landing(Position(points, levels, slopes), errors, heating)


def transition(gradient: Gradient, launch: Launch, num_steps: int) -> tuple[Position, Landing]:
    """The chains after one trajectory and its Metropolis test, and where the trajectory ended."""
    (landing,) = trajectory(gradient, launch, [num_steps])
    accepted = torch.rand_like(landing.errors).log() < -landing.errors
    pairs = zip(landing.end, launch.start, strict=True)
    kept = (a.where(accepted.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs)
    return Position(*kept), landing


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
    stops = sorted(found)
    landings = trajectory(gradient, launched(start, steps), stops)
    for length, (end, errors, _) in zip(stops, landings, strict=True):
        chances = (-errors).clamp_max(0).exp()
        ends = (end.points - centre).where(chances[:, None] > 0, offsets)
        jumps = [
            chances @ (after - before).square() / (len(ends) * before.var(0))
            for before, after in ((offsets, ends), (offsets.square(), ends.square()))
        ]
        jump = float(jumps[0].min().minimum(jumps[1].mean()).nan_to_num(0.0).clamp_max(2))
        found[length] = jump / (4 - jump) / length
        best = max(found.values())
        if found[length] < FADING * best or 1 / (2 * length) < best:
            break
    return found
