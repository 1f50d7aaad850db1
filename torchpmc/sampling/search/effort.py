"""How many points each part of the search gets, from the target's cost and the budget."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..evaluator import Evaluator
from ..tuning import DEFAULT_ESS, SMALL_DIM
from . import tuning
from .ascent import step_cost
from .saturation import Census


class Wishes(NamedTuple):
    """What the user asked for."""

    goal: float  # the effective sample size
    effort: float = 1.0  # multiplies every size
    frugal: bool | None = None  # whether to spare evaluations; None does so if they are slow
    one_scale: bool = False  # whether all else is exactly normal given one, whose ladder shows all
    scaled: bool = False  # whether there are ladders at all


class Effort(NamedTuple):
    """The sizes of the first round, and the limit on all rounds."""

    sweep: int
    starts: int
    paths: int
    inward: int  # points inside the heaviest modes
    population: int  # 0 for none
    limit: int  # of heights
    growth: int  # from one round to the next


class Round(NamedTuple):
    """The sizes of a further round. It has no starts if it cannot be afforded."""

    sweep: int
    starts: int
    highest: int  # how many of the starts are the sweep's highest points


def plan_effort(evaluator: Evaluator, wishes: Wishes, has_prior: bool, noisy: bool) -> Effort:
    """A costly target gets the floor of each size, and a cheap one what little time can buy."""
    dim, budget, cost = evaluator.dim, evaluator.allowed, max(1, evaluator.cost)
    narrow = dim <= SMALL_DIM  # beyond, sweeps and a tempered population see too little to pay
    goal_share = min(1.0, wishes.goal / DEFAULT_ESS)  # a lower goal buys a narrower first round
    spare = math.sqrt(goal_share) if narrow and not wishes.frugal else 0.0

    thinning = min(1.0, tuning.MAX_PATH_DIM / dim) ** 4

    def size(floor: float, wanted: float, affordable: float) -> int:
        return int(min(wishes.effort * max(floor / evaluator.unit, spare * wanted), affordable))

    sweep = thinning * min(tuning.SWEEP_POINTS, tuning.SWEEP_WORK / cost)
    most_stops = tuning.MAX_PATH_POINTS if has_prior else tuning.MAX_STRAIGHT_POINTS
    stops = min(tuning.PATH_POINTS * dim**2, most_stops)
    paths = thinning * min(stops, tuning.PATH_WORK / cost) / tuning.NUM_STOPS
    inward = min(tuning.INWARD_GROWTH ** min(dim, 99) * 100, 3 * tuning.PATH_WORK / cost)
    per_step = tuning.GRADIENTS_PER_STEP if evaluator.has_gradients else tuning.DIFFERENCES_PER_STEP
    most = tuning.FRUGAL_STARTS if wishes.frugal or wishes.one_scale else tuning.MAX_STARTS
    starts = min(most, per_step / evaluator.derivative_cost / evaluator.unit)
    whole = evaluator.unit == 1  # on a marginal far points are slow, and the ladders see more
    affordable = tuning.SEARCH_WORK / (cost * tuning.TYPICAL_STEPS * step_cost(evaluator))
    starts = max(starts, tuning.MIN_STARTS)
    starts = starts if whole else min(starts, max(affordable / 4, 2))
    limit = min(tuning.MAX_SEARCH_POINTS, tuning.SEARCH_WORK / cost)
    limit = max(limit, tuning.MIN_SEARCH_POINTS / evaluator.unit)
    population = tuning.NOISY_POPULATION if noisy and not wishes.frugal else tuning.POPULATION
    around = whole and not wishes.one_scale
    inward /= tuning.NUM_STOPS if wishes.scaled else 1  # its spikes lie along the scales
    # Of a small budget: an eighth for the sweep, a tenth for paths, and the rest for ascents.
    return Effort(
        sweep=size(tuning.PILOT_POINTS, sweep, budget / 8),
        starts=max(
            1,
            size(
                starts * evaluator.unit, 0, budget / (tuning.TYPICAL_STEPS * step_cost(evaluator))
            ),
        ),
        paths=size(tuning.MIN_PATHS * goal_share, paths, around * budget / (10 * tuning.NUM_STOPS)),
        inward=size(0, inward, around * budget / 10),
        population=size(population, 0, budget / (20 * (dim + 10))) if narrow else 0,
        limit=int(min(budget, wishes.effort * limit)),
        growth=tuning.ROUND_GROWTH if narrow else 1,
    )


def next_round(
    evaluator: Evaluator, effort: Effort, count: Census, last: Round, index: int
) -> Round:
    """A finer sweep while a higher peak may be hiding; after that, starts to count the modes."""
    sweep, starts, repeats = last.sweep, effort.starts, 0
    if effort.growth > 1:
        if count.resolved:
            sweep = int(tuning.COUNTING_GROWTH * sweep)
            repeats = tuning.STARTS_PER_MODE * int(count.isolated.sum())
        else:
            sweep = max(effort.growth * sweep, tuning.FIRST_RUGGED_SWEEP)
        grown = int(starts * tuning.COUNTING_GROWTH**index)
        starts = max(grown, sweep // tuning.POINTS_PER_START, repeats)
    wanted = sweep + starts * tuning.TYPICAL_STEPS * step_cost(evaluator)
    share = min(1.0, (effort.limit - evaluator.used) / wanted)
    if share < tuning.MIN_ROUND_SHARE or not evaluator.has_room(int(share * wanted)):
        return last._replace(starts=0)
    starts = 1 + int(share * starts)
    highest = starts // 4 if repeats > effort.starts else starts * 3 // 4
    return Round(int(share * sweep), starts, highest)
