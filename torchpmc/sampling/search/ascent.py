"""Damped Newton ascent from many points at once.

Each climber carries a frame F, with F Fᵀ its current guess at the local covariance. Derivatives
are measured in that frame and then correct it, so conditioning improves as the climb goes on.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..evaluator import Evaluator

MAX_STEPS = 60
STEP_LENGTHS = (4.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.005)
NEGLIGIBLE_LOG_MASS = 15.0


class Peaks(NamedTuple):
    """Points `[S, dim]` with their log densities and their frames `[S, dim, dim]`."""

    points: Tensor
    heights: Tensor
    frames: Tensor
    smooth: Tensor  # whether Newton's method converged there, so that the frame can be trusted

    @property
    def log_masses(self) -> Tensor:
        """Laplace's estimate of the mass around each point."""
        volume = torch.linalg.slogdet(self.frames)[1].nan_to_num(-math.inf, -math.inf, -math.inf)
        return self.heights + volume + self.points.shape[1] / 2 * math.log(2 * math.pi)

    def select(self, rows: Tensor | slice) -> Peaks:
        return Peaks(*(part[rows] for part in self))

    def extend(self, other: Peaks) -> Peaks:
        return Peaks(*(torch.cat(pair) for pair in zip(self, other, strict=True)))

    def where(self, chosen: Tensor, other: Peaks) -> Peaks:
        pairs = zip(self, other, strict=True)
        return Peaks(*(a.where(chosen.view(-1, *[1] * (a.dim() - 1)), b) for a, b in pairs))

    def distances(self, points: Tensor) -> Tensor:
        """Squared distances `[S, n]` to `points`, each in its peak's own frame."""
        offsets = (points - self.points[:, None]).mT
        white = torch.linalg.solve_ex(self.frames, offsets)[0]
        return white.square().sum(1).nan_to_num(math.inf, math.inf)


def climb(evaluator: Evaluator, starts: Tensor, heights: Tensor) -> Peaks:
    """Where the climbers end. Those that join another, or can no longer matter, are dropped."""
    identity = torch.eye(evaluator.dim, dtype=starts.dtype, device=starts.device)
    active = Peaks(starts, heights, identity.repeat(len(starts), 1, 1), heights.isnan())
    ended = tops = active.select(slice(0))  # `tops` are the smooth ones
    heaviest, record = active, torch.full_like(heights, -math.inf)  # and its log mass
    radius = 3 * (1 + starts.norm(dim=1))
    stalls, pace = torch.zeros_like(heights), torch.zeros_like(heights)
    for steps_left in reversed(range(MAX_STEPS)):
        count = len(active.points)
        if not count or not evaluator.affords(
            count * (evaluator.derivative_cost + len(STEP_LENGTHS))
        ):
            break
        frames, direction, promise, fitted = _newton(evaluator, active, radius)
        lengths = starts.new_tensor(STEP_LENGTHS)
        trials = active.points[:, None] + lengths[:, None] * direction[:, None]
        best, choice = evaluator.heights(trials).max(1)
        gain = (best - active.heights).clamp_min(0)
        taken = torch.where(gain > 0, lengths[choice], 0.0)
        move = torch.where(gain[:, None] > 0, taken[:, None] * direction, 0.0)
        here = active._replace(frames=frames)
        masses = here.log_masses
        heavier = fitted & (masses > record)
        heaviest, record = here.where(heavier, heaviest), masses.where(heavier, record)
        # Down a funnel's neck the density rises while the mass falls. Go back to the mass.
        misled = fitted & (masses < record - NEGLIGIBLE_LOG_MASS)
        smooth = (gain < 0.01) & (promise < 0.02) & fitted & ~misled
        active = Peaks(active.points + move, best.maximum(active.heights), frames, smooth)

        reach = direction.norm(dim=1)
        widened = (4 * taken * reach).maximum(radius * taken.clamp_max(1))
        radius = torch.where(gain > 0, widened, reach * STEP_LENGTHS[-1]).clamp_min(1e-300)
        stalls = torch.where(gain < 0.01, stalls + 1, 0)
        pace = gain.maximum(pace / 2)
        done = smooth | misled | (stalls >= torch.where(fitted, 3, 6))
        if done.any():
            ended = ended.extend(heaviest.where(misled, active).select(done))
            tops = ended.select(ended.smooth)
        going = ~done
        if len(tops.points):
            hope = active.log_masses + steps_left * pace + NEGLIGIBLE_LOG_MASS
            going &= (hope > tops.log_masses.max()) & ~_beside(tops, active).any(0)
        if not going.all():
            rows = torch.nonzero(going)[:, 0]
            active, heaviest = active.select(rows), heaviest.select(rows)
            radius, stalls, pace, record = radius[rows], stalls[rows], pace[rows], record[rows]
    return ended.extend(active)


def distinct(peaks: Peaks) -> Peaks:
    """The peaks, without those beside a higher one, by falling mass."""
    peaks = peaks.select(peaks.heights.argsort(descending=True, stable=True))
    beside = _beside(peaks, peaks).tolist()
    kept: list[int] = []
    for row in range(len(beside)):
        if not any(beside[higher][row] for higher in kept):
            kept.append(row)
    peaks = peaks.select(torch.tensor(kept, dtype=torch.long, device=peaks.points.device))
    return peaks.select(peaks.log_masses.argsort(descending=True, stable=True))


def _beside(peaks: Peaks, others: Peaks) -> Tensor:
    """`[S, n]`: whether each of `others` is near a peak, and as high as its top would predict."""
    distances = peaks.distances(others.points)
    drop = peaks.heights[:, None] - others.heights
    return (distances < 2) & (drop > -0.1) & (drop < 2)


def _newton(evaluator: Evaluator, active: Peaks, radius: Tensor) -> tuple[Tensor, ...]:
    """New frames, Newton's steps, the gain they promise, and whether the old frames fitted."""
    slope, curvature = evaluator.derivatives(active.points, active.heights, active.frames)
    scale = curvature.abs().amax((1, 2), keepdim=True).clamp_min(1e-300)
    eigenvalues, rotation = torch.linalg.eigh(curvature / scale)
    eigenvalues = (eigenvalues * scale[:, 0]).abs().nan_to_num()
    axes, slope = active.frames @ rotation, (slope[:, None] @ rotation)[:, 0]
    fitted = ((eigenvalues > 0.01) & (eigenvalues < 100)).all(1)
    # An axis with no measurable curvature grows, but not far past the trust radius.
    length = axes.norm(dim=1) / radius[:, None]
    flat = (length / 100).square().clamp(1e-4, 1).maximum(eigenvalues.amax(1, True) * 1e-15)
    eigenvalues = eigenvalues.where(eigenvalues > 1e-4, flat)
    damped = eigenvalues.maximum(slope.abs() * length)  # no step leaves the trust radius
    direction = (axes @ (slope / damped).nan_to_num(0.0, 0.0, 0.0)[..., None])[..., 0]
    promise = (slope.square() / eigenvalues).sum(1) / 2
    return axes / eigenvalues.sqrt()[:, None], direction, promise, fitted
