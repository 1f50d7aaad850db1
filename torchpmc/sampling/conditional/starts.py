"""Where the optimisation of the globals starts."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.randomness import standard_normal
from ...dynamics.gradient import CountedGradient
from ...effects.kernel import Effects
from ...effects.split import Split
from .. import tuning
from ..job import Job


def swept_points(
    job: Job, gradient: CountedGradient, splits: list[Split], searched: bool
) -> Tensor:
    """Whole points with the effects at their mode: the highest of a sweep, and others at random.

    The sweep is over the fewest globals that any split has. Locations are then among the effects,
    and so reach the data from anywhere. If the target has been `searched`, its best draws suffice.
    """
    like, target, first = job.like, job.run.target, splits[0]
    dim, colours = len(first.columns), first.structure.num_colours
    work = (dim + 1) * (dim + 2) / 2 * (colours + 1) * job.work
    count = min(max(tuning.START_WORK / work, tuning.MIN_STARTS), tuning.MAX_STARTS)
    count = min(count * max(1, job.search_effort), job.evaluations_left / (100 * work / job.work))
    count = tuning.MIN_STARTS if searched else max(1, int(count))
    given = job.starting_points(count)
    if searched and given is not None:
        return given.to(like)

    split = min(splits, key=lambda each: len(each.columns))
    size = int(
        min(
            max(tuning.SWEEP_PER_START * count, tuning.MIN_SWEEP),
            job.evaluations_left / (100 * colours),
        )
    )
    points = tuning.EFFECT_JITTER * standard_normal((max(size, 2), target.dim), like)
    spreads = tuning.MAX_START_SPREAD * torch.rand_like(points[:, :1])
    points[:, split.columns] = spreads * standard_normal(points[:, split.columns].shape, like)
    if (prior := target.draw_prior(len(points) // 2)) is not None:
        rows = prior.isfinite().all(1).nonzero()[:, 0]
        points[rows] = prior[rows].to(like)
    points = points if given is None else torch.cat([points, given.to(like)])
    effects, heights = replace(Effects.first(split, like), tolerance=tuning.CHECK_TOLERANCE), []
    for chunk in points.split(effects.chunk_size):
        found = effects.normal(gradient, chunk[:, split.columns], chunk[:, split.effects])
        chunk[:, split.effects] = found.mean
        heights.append(found.log_mass.where(found.converged, -math.inf))
    order = torch.cat(heights).argsort(descending=True)[: int(torch.cat(heights).isfinite().sum())]
    best, rest = order[: (count + 1) // 2], order[(count + 1) // 2 :]
    others = rest[torch.randperm(len(rest), device=rest.device)[: count // 2]]
    return points[torch.cat([best, others])]
