"""Finding where the mass is: starting points, and the modes that they lead to."""

from __future__ import annotations

import math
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
from ..evaluator import Evaluator
from .ascent import NEGLIGIBLE_LOG_MASS, Peaks, climb, distinct
from .profiles import STOPS, beyond_valleys, has_endless_tail, measured
from .settling import settled

NUM_CANDIDATES = 512
MAX_RAYS = 250
MAX_WAVES = 8
MAX_ROUGH_PEAKS = 12
MAX_MODES = 64


class Findings(NamedTuple):
    """What the search saw."""

    modes: Peaks  # to build the proposal on, by falling mass
    bulks: Peaks  # the same, centred on their mass
    seen: Peaks  # to check it against: these, and those of a last wave that still found more
    spread: Tensor  # points that say where to look broadly
    improper: bool


def search(evaluator: Evaluator, given: Tensor | None, goal: float) -> Findings:
    """Climb from many places, and again for as long as that turns up new modes.

    If the waves run out first, the last wave's modes are withheld. They stand in for the modes
    never seen: only a proposal that covers them unaided is likely to cover those too.
    """
    points, heights, spread = _candidates(evaluator, given)
    evaluator.try_gradients(points[heights.argmax()])
    per_wave = max(
        4, min(64, (800 if evaluator.has_gradients else 4000) // evaluator.derivative_cost)
    )
    affordable = evaluator.budget.evaluations // (12 * (evaluator.derivative_cost + 7))
    per_wave = max(1, min(per_wave, affordable))
    order = _climbing_order(points, heights, per_wave)
    first, rest = order[:per_wave], order[per_wave:]
    modes = _significant(_climbed(evaluator, points[first], heights[first]))
    modes = seen = _with_neighbours(evaluator, modes, goal, 1 + per_wave // 4)
    found_more = float(modes.log_masses.softmax(0)[modes.smooth][1:].sum()) > 1e-4
    for wave in range(MAX_WAVES if found_more else 0):
        if not evaluator.affords(per_wave * (evaluator.derivative_cost + 8)):
            break
        old, rest = rest[: per_wave // 3], rest[per_wave // 3 :]
        fresh = _between(modes, per_wave - len(old))
        starts = torch.cat([points[old], fresh])
        levels = torch.cat([heights[old], evaluator.heights(fresh)])
        if not (alive := levels > -math.inf).any():
            break
        found = _climbed(evaluator, starts[alive], levels[alive])
        seen = _significant(distinct(modes.extend(found)))
        new = seen.smooth & (modes.distances(seen.points) > 2).all(0)
        found_more = float(seen.log_masses.softmax(0)[new].sum()) > 1e-3
        if not (found_more and wave == MAX_WAVES - 1):
            modes = seen
        # A small basin among many is easily missed, so many modes call for many starts.
        if not found_more and (wave + 2) * per_wave >= 12 * int(modes.smooth.sum()):
            break
    improper = has_endless_tail(evaluator, modes.select(modes.heights.argmax()[None]))
    return Findings(modes, settled(evaluator, modes), seen, spread, improper)


def given_points(initial: Any, dim: int, like: Tensor) -> Tensor | None:
    """Starting points from a user's distribution, points or earlier result."""
    if initial is None:
        return None
    if isinstance(initial, (Distribution, KernelMixture)):
        mixture = initial_mixture(initial, dim, like)
        return mixture.batched(dim).draw(mixture.alpha, NUM_CANDIDATES, None)[0].points.double()
    if isinstance(initial, Result):
        rows = shuffled_indices(initial.log_weights.to(like.device), NUM_CANDIDATES // 2)
        initial = initial.particles.to(like.device)[rows]
    points = initial_points(initial, dim, like).double()
    return points[torch.randperm(len(points), device=points.device)[:NUM_CANDIDATES]]


def _climbed(evaluator: Evaluator, starts: Tensor, heights: Tensor) -> Peaks:
    """The distinct peaks above `starts`, with measured widths."""
    peaks = _near_the_top(distinct(climb(evaluator, starts, heights)))
    peaks = peaks.select(peaks.heights.argsort(descending=True, stable=True))
    peaks = peaks.select(peaks.smooth | ((~peaks.smooth).cumsum(0) <= MAX_ROUGH_PEAKS))
    return distinct(measured(evaluator, peaks))


def _with_neighbours(evaluator: Evaluator, modes: Peaks, goal: float, climbers: int) -> Peaks:
    """Add the modes that rays from the heaviest ones lead to. A low ESS `goal` buys fewer rays."""
    num_rays = int(min(MAX_RAYS, goal / 40, evaluator.budget.evaluations / (10 * STOPS)))
    if not num_rays or not evaluator.affords(num_rays * STOPS):
        return modes
    points, heights = beyond_valleys(evaluator, modes.select(slice(4)), num_rays)
    if not len(points):
        return modes
    rows = _climbing_order(points, heights, climbers)[:climbers]
    return _significant(distinct(modes.extend(_climbed(evaluator, points[rows], heights[rows]))))


def _near_the_top(peaks: Peaks) -> Peaks:
    """A plateau far below, such as a floor under the log density, has no mass to speak of."""
    level = _trusted_max(peaks.heights, peaks.smooth)
    return peaks.select(peaks.heights >= level - 200 - 20 * peaks.points.shape[1])


def _significant(peaks: Peaks) -> Peaks:
    """Drop what is far lighter than the heaviest peak whose mass can be trusted."""
    peaks = _near_the_top(peaks)
    masses = peaks.log_masses
    return peaks.select(masses >= _trusted_max(masses, peaks.smooth) - NEGLIGIBLE_LOG_MASS)


def _trusted_max(values: Tensor, smooth: Tensor) -> Tensor:
    """The largest value among the smooth peaks, or among all if none is smooth."""
    return (values[smooth] if smooth.any() else values).max()


def _between(modes: Peaks, count: int) -> Tensor:
    """Starts in and around the region that the known modes span."""
    centre = modes.points.mean(0)
    spread = modes.points.std(0, correction=0) + modes.frames.norm(dim=2).median(0).values
    return centre + 1.3 * spread * standard_normal((count, len(centre)), centre)


def _climbing_order(points: Tensor, heights: Tensor, per_wave: int) -> Tensor:
    """First the points that top their neighbourhood, then the rest at random.

    The highest points alone would crowd into one basin. A point with no higher one among its
    many nearest neighbours probably has a basin of its own.
    """
    offsets = points - points.median(0).values
    scaled = offsets / offsets.abs().median(0).values.clamp_min(1e-300)
    distances = torch.cdist(scaled, scaled).nan_to_num(math.inf, math.inf)
    to_higher = distances.where(heights > heights[:, None], math.inf).amin(1, keepdim=True)
    topped = (distances <= to_higher).sum(1)
    priority = torch.rand_like(heights)
    priority[(topped + priority).topk(min(len(heights), 1 + per_wave // 3)).indices] += 1
    priority[heights.topk(min(len(heights), 1 + per_wave // 16)).indices] += 2
    return priority.argsort(descending=True)


def _candidates(evaluator: Evaluator, given: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """Points of positive density, their heights, and the draws that define "broad"."""
    like = evaluator.like.double()
    count = max(2, min(NUM_CANDIDATES, evaluator.budget.evaluations // 8))
    tried = 0
    for attempt in range(5):
        prior = evaluator.target.draw_prior(count // 2)
        prior = None if prior is None else prior[prior.isfinite().all(1)].double()
        # Scales are spread on a log axis, most of them small; a prior says where else to look.
        widest = (3.0 if prior is not None else 300.0) * 10**attempt
        size = count if prior is None else count // 2
        scales = torch.rand(size, 1, dtype=like.dtype, device=like.device).square()
        scales = (widest * 10**attempt) ** scales / 10**attempt
        around = standard_normal((size, evaluator.dim), like) * scales
        if attempt:  # supports are often positive, or a unit box
            around[::3].abs_()
            around[1::6].uniform_()
        sources = [around, *(each for each in (prior, given) if each is not None)]
        points = torch.cat(sources)[-max(1, evaluator.budget.evaluations // 2) :]
        heights = evaluator.heights(points)
        tried += len(points)
        alive = heights > -math.inf
        if alive.any():
            informed = [each for each in (given, prior) if each is not None and len(each) > 9]
            rows = torch.nonzero(alive)[-2 * NUM_CANDIDATES :, 0]
            return points[rows], heights[rows], (informed or [points[rows]])[0]
        count *= 4
        if not evaluator.affords(count):
            break
    raise PMCError(
        f"No draw hit the region where the target is positive: the log density is -inf or not"
        f" finite at all {tried:,} starting points. Pass `initial` points or a distribution inside"
        " that region, or declare the support."
    )
