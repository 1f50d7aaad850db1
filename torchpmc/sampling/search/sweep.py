"""Sweeping the prior and `initial`, and choosing the points to start an ascent from."""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ...core.errors import PMCError
from ...core.randomness import standard_normal
from ...kernels import KernelMixture
from ...targets import PyroTarget
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks


class NothingFound(PMCError):
    """The landscape has no density wherever it was tried."""


class Sweep(NamedTuple):
    """Points of positive density, and their log densities."""

    points: Tensor
    heights: Tensor

    @classmethod
    def of(cls, points: Tensor, heights: Tensor) -> Sweep:
        alive = heights > -math.inf
        return cls(points, heights) if alive.all() else cls(points[alive], heights[alive])

    def extend(self, other: Sweep) -> Sweep:
        return Sweep(*(torch.cat(pair) for pair in zip(self, other, strict=True)))


class Sources:
    """Where starting points come from: the prior, the user's `hint`, and many scales about zero."""

    def __init__(self, evaluator: Evaluator, hint: KernelMixture | None) -> None:
        self.evaluator, self.like, self._mixture = evaluator, evaluator.like.double(), hint
        self.pilot_size = max(tuning.MIN_SWEEP, int(tuning.PILOT_POINTS / evaluator.unit))
        self.prior_draws = 0  # so far
        self.prior: Tensor | None = None  # the first of them, if the prior is proper

    def draw(self, count: int, attempt: int = 0) -> Tensor:
        """`count` points. Each further `attempt` spreads some over ten times the scales."""
        parts = [self._from_mixture(count // 2)] if self._mixture is not None else []
        left = count - sum(map(len, parts))
        prior = self.evaluator.draw_prior(left - min(left, self.pilot_size) // 2)
        if prior is not None:
            parts.append(prior[prior.isfinite().all(1)].double())
            self.prior_draws += len(parts[-1])
            if self.prior is None and len(parts[-1]) and not self.evaluator.target.improper_priors:
                self.prior = parts[-1]
        # Scales are spread on a log axis, most of them small; a prior says where else to look.
        size, widest = (
            count - sum(map(len, parts)),
            300.0 if prior is None and self.evaluator.unit == 1 else 3.0,
        )
        around = standard_normal((size, self.evaluator.dim), self.like)
        powers = torch.rand_like(around).square()
        shared = slice(None, None, 2 if attempt else 1)  # the others have a scale for each axis
        powers[shared] = powers[shared, :1].clone()
        around *= (widest * 100**attempt) ** powers / 10**attempt
        if attempt:  # supports are often positive, or a unit box
            around[::3].abs_()
            around[1::6].uniform_()
        return torch.cat([around, *parts])

    def spread(self, sweep: Sweep, given: Tensor) -> Tensor:
        """The points that define "broad"."""
        drawn = None if self._mixture is None else self._from_mixture(tuning.PILOT_POINTS)
        options = (drawn, self.prior, given)
        return next((each for each in options if each is not None and len(each) > 9), sweep.points)

    def _from_mixture(self, count: int) -> Tensor:
        assert self._mixture is not None
        return self._mixture.sample(count).double()[:, self.evaluator.columns]


def pilot(evaluator: Evaluator, sources: Sources, given: Tensor) -> tuple[Sweep, Tensor, bool]:
    """A first small sweep, the heights of the `given` points, and whether evaluations are slow."""
    count, tried = max(2, int(min(sources.pilot_size, evaluator.allowed / 8))), 0
    for attempt in range(5):
        points = torch.cat([sources.draw(count, attempt), given])
        heights, slow = _timed_heights(evaluator, points)
        if (heights > -math.inf).any():
            return Sweep.of(points, heights), heights[count:], slow
        count, tried = 4 * count, tried + len(points)
        if not evaluator.affords(count + len(given)):
            break
    raise NothingFound(
        f"No draw hit the region where the target is positive: the log density is -inf or not"
        f" finite at all {tried:,} starting points. Pass `initial` points or a distribution inside"
        " that region, or declare the support."
    )


def widened(evaluator: Evaluator, sources: Sources, sweep: Sweep, size: int) -> tuple[Sweep, float]:
    """The pilot's sweep brought up to `size`, and the sd of any noise in the log density.

    The same call has two copies of the best few points, to see whether their heights differ.
    """
    count = min(len(sweep.heights), 1 + min(size, sources.pilot_size) // 32) * (evaluator.unit == 1)
    points, more = (
        sweep.points[sweep.heights.topk(count).indices].repeat(2, 1),
        size - sources.pilot_size,
    )
    if more > 0 and evaluator.affords(more):
        points = torch.cat([points, sources.draw(more)])
    heights = evaluator.heights(points)
    first, second = heights[:count], heights[count : 2 * count]
    changes = (first - second).nan_to_num(0.0, 1.0, 1.0)  # as a simulator's miss
    rounding = 1000 * torch.finfo(evaluator.like.dtype).eps * first.abs().nan_to_num(posinf=0.0)
    noise = math.sqrt(float(changes.where(changes.abs() > rounding, 0.0).square().mean()) / 2)
    wider = sweep.extend(Sweep.of(points[2 * count :], heights[2 * count :]))
    return wider, noise if noise > tuning.NOISE_LIMIT else 0.0


def farthest_first(sweep: Sweep, count: int) -> Tensor:
    """The rows of the highest point, and of each next that is furthest from those before."""
    points = sweep.points / sweep.points.std(0, correction=0).clamp_min(1e-300)
    gaps, rows = torch.full_like(sweep.heights, math.inf), [sweep.heights.argmax()]
    while len(rows) < min(count, len(points)):
        gaps = gaps.minimum((points - points[rows[-1]]).norm(dim=1))
        rows.append(gaps.argmax())
    return torch.stack(rows).unique()


def inside(evaluator: Evaluator, modes: Peaks, count: int) -> Sweep:
    """Of `count` points on rings within the heaviest modes, those that stand out: on a spike.

    The modes' mirror images are tried too, as a factor or an amplitude has either sign.
    """
    hosts = modes.select(slice(tuning.PATH_ORIGINS))
    rings = (hosts.size, tuning.NUM_STOPS, count // (hosts.size * tuning.NUM_STOPS))
    radii = torch.arange(tuning.NUM_STOPS, device=hosts.points.device) + torch.rand_like(
        hosts.heights[:, None]
    )
    radii = (radii * tuning.NEAREST / tuning.NUM_STOPS)[..., None]
    noise = normalize(standard_normal((*rings, evaluator.dim), radii), dim=3).mul_(radii[..., None])
    points = torch.baddbmm(hosts.points[:, None], noise.flatten(1, 2), hosts.frames.mT).flatten(
        0, 1
    )
    mirrored = -hosts.points
    points = torch.cat([points, mirrored.where(evaluator.is_real, hosts.points)])
    heights = evaluator.heights(points)
    bars = heights[: -hosts.size].view(rings)
    if rings[2]:  # skew adds less than a quarter of a normal's fall
        bars = (bars.kthvalue(1 + rings[2] * 9 // 10, 2, True).values + radii**2 / 8).expand(rings)
    found = heights > torch.cat([bars.flatten(), hosts.heights - tuning.NEGLIGIBLE_LOG_MASS])
    found[-hosts.size :] &= hosts.distances(points[-hosts.size :]).amin(0) > tuning.NEAREST**2
    return Sweep(points[found], heights[found])


def choose_starts(sweep: Sweep, count: int, highest: int, log_prior: Tensor | None = None) -> Peaks:
    """The `highest` points, which may all lie in one basin, and others at random.

    Given `log_prior` they are ranked by likelihood, as the prior has already chosen the points.
    """
    points, heights = sweep
    priority = torch.rand_like(heights)
    levels = (
        heights if log_prior is None else (heights - log_prior).nan_to_num(-math.inf, -math.inf)
    )
    priority[levels.topk(min(len(heights), highest)).indices] += 1
    rows = priority.topk(min(len(heights), count)).indices
    return Peaks.at(points[rows], heights[rows])


def around_optima(optima: Peaks, count: int) -> Tensor:
    """Points in and around the region that the best optima span.

    Coordinates in which they agree, such as an offset, are then nearly right in every point.
    """
    best = optima.by_falling(optima.heights).select(slice(4 * tuning.RUGGED_OPTIMA))
    centre = best.points.mean(0)
    spread = best.points.std(0, correction=0) + best.frames.norm(dim=2).median(0).values
    return centre + spread * standard_normal((count, len(centre)), centre)


def _timed_heights(evaluator: Evaluator, points: Tensor) -> tuple[Tensor, bool]:
    """The two halves must both be slow, as the first may have paid for a compilation."""
    if isinstance(target := evaluator.target, PyroTarget):  # its cost is known without a clock
        return evaluator.heights(points), not target.batched
    if evaluator.unit > 1:
        return evaluator.heights(points), False
    parts, slow = [], True
    for half in points.chunk(2):
        started = time.perf_counter()
        parts.append(evaluator.heights(half))
        seconds = time.perf_counter() - started
        slow &= seconds > tuning.SLOW_SECONDS * max(len(half), tuning.PILOT_POINTS / 4)
    return torch.cat(parts), evaluator.ranks.any(slow)
