"""Sweeping the prior and `initial`, and choosing the points to start an ascent from."""

from __future__ import annotations

import math
import time
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...core.errors import PMCError
from ...core.randomness import standard_normal
from ...core.resampling import shuffled_indices
from ...engine.start import initial_mixture, initial_points
from ...kernels import KernelMixture
from ...results import Result
from ...targets import PyroTarget
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks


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
    """Where starting points come from: the prior, `initial`, and many scales about the origin."""

    def __init__(self, evaluator: Evaluator, initial: Any) -> None:
        self.evaluator, self.like = evaluator, evaluator.like.double()
        self.prior_draws = 0  # so far
        self.prior: Tensor | None = None  # the first of them, if the prior is proper
        self._mixture = None
        dim, like, count = evaluator.dim, evaluator.like, tuning.PILOT_POINTS
        self.given = self.like.new_empty(0, dim)  # the user's own points
        if isinstance(initial, (Distribution, KernelMixture)):
            self._mixture = initial_mixture(initial, dim, like)
        elif initial is not None:
            if isinstance(initial, Result):
                rows = shuffled_indices(initial.log_weights.to(like.device), count // 2)
                initial = initial.particles.to(like.device)[rows]
            points = initial_points(initial, dim, like).double()
            rows = torch.randperm(len(points), device=points.device)
            self.given = points[rows[: max(1, min(count, evaluator.budget.evaluations // 8))]]

    def draw(self, count: int, attempt: int = 0) -> Tensor:
        """`count` points. Each further `attempt` spreads some over ten times the scales."""
        parts = [self._from_mixture(count // 2)] if self._mixture is not None else []
        left = count - sum(map(len, parts))
        prior = self.evaluator.target.draw_prior(left - min(left, tuning.PILOT_POINTS) // 2)
        if prior is not None:
            parts.append(prior[prior.isfinite().all(1)].double())
            self.prior_draws += len(parts[-1])
            if self.prior is None and len(parts[-1]) and not self.evaluator.target.improper_priors:
                self.prior = parts[-1]
        # Scales are spread on a log axis, most of them small; a prior says where else to look.
        size, widest = count - sum(map(len, parts)), 300.0 if prior is None else 3.0
        around = standard_normal((size, self.evaluator.dim), self.like)
        powers = torch.rand_like(around).square()
        shared = slice(None, None, 2 if attempt else 1)  # the others have a scale for each axis
        powers[shared] = powers[shared, :1].clone()
        around *= (widest * 100**attempt) ** powers / 10**attempt
        if attempt:  # supports are often positive, or a unit box
            around[::3].abs_()
            around[1::6].uniform_()
        return torch.cat([around, *parts])

    def spread(self, sweep: Sweep) -> Tensor:
        """The points that define "broad"."""
        drawn = None if self._mixture is None else self._from_mixture(tuning.PILOT_POINTS)
        options = (drawn, self.given, self.prior)
        return next((each for each in options if each is not None and len(each) > 9), sweep.points)

    def _from_mixture(self, count: int) -> Tensor:
        assert self._mixture is not None
        kernels = self._mixture.batched(self.evaluator.dim)
        return kernels.draw(self._mixture.alpha, count, None)[0].points.double()


def pilot(evaluator: Evaluator, sources: Sources) -> tuple[Sweep, Sweep, bool]:
    """A first small sweep, the user's own points, and whether evaluations are slow."""
    count, tried = max(2, min(tuning.PILOT_POINTS, evaluator.budget.evaluations // 8)), 0
    for attempt in range(5):
        points = torch.cat([sources.draw(count, attempt), sources.given])
        heights, slow = _timed_heights(evaluator, points)
        if (heights > -math.inf).any():
            return Sweep.of(points, heights), Sweep.of(points[count:], heights[count:]), slow
        count, tried = 4 * count, tried + len(points)
        if not evaluator.affords(count + len(sources.given)):
            break
    raise PMCError(
        f"No draw hit the region where the target is positive: the log density is -inf or not"
        f" finite at all {tried:,} starting points. Pass `initial` points or a distribution inside"
        " that region, or declare the support."
    )


def widened(evaluator: Evaluator, sources: Sources, sweep: Sweep, size: int) -> tuple[Sweep, float]:
    """The pilot's sweep brought up to `size`, and the sd of any noise in the log density.

    The same call repeats the best few points, to see whether their heights change.
    """
    best = sweep.heights.topk(min(len(sweep.heights), 1 + min(size, tuning.PILOT_POINTS) // 32))
    points, more = sweep.points[best.indices], size - tuning.PILOT_POINTS
    if more > 0 and evaluator.affords(more):
        points = torch.cat([points, sources.draw(more)])
    heights, count = evaluator.heights(points), len(best.values)
    changes = (heights[:count] - best.values).nan_to_num(neginf=-1.0)  # as a simulator's miss
    rounding = 1000 * torch.finfo(evaluator.like.dtype).eps * best.values.abs()
    noise = math.sqrt(float(changes.where(changes.abs() > rounding, 0.0).square().mean()) / 2)
    wider = sweep.extend(Sweep.of(points[count:], heights[count:]))
    return wider, noise if noise > tuning.NOISE_LIMIT else 0.0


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
    if isinstance(evaluator.target, PyroTarget):  # its cost is known without a clock
        return evaluator.heights(points), False
    parts, slow = [], True
    for half in points.chunk(2):
        started = time.perf_counter()
        parts.append(evaluator.heights(half))
        seconds = time.perf_counter() - started
        slow &= seconds > tuning.SLOW_SECONDS * max(len(half), tuning.PILOT_POINTS / 4)
    return torch.cat(parts), evaluator.ranks.any(slow)
