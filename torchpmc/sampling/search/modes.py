"""The search for modes: sweep, climb, look around, and go on for as long as that finds more."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...engine.start import broad_distribution
from ..evaluator import Evaluator
from . import tuning
from .ascent import ascend
from .clusters import clusters
from .effort import Round, Wishes, next_round, plan_effort
from .paths import bumps
from .peaks import Peaks, distinct, near_the_top, significant
from .rounding import RoundingScreen
from .saturation import Census, census
from .sweep import Sources, Sweep, around_optima, choose_starts, pilot, widened
from .tempering import temper
from .variational import moved_to_bulk
from .widths import has_endless_tail, measured


class Findings(NamedTuple):
    """What the search saw."""

    modes: Peaks  # to build the proposal on, by falling mass
    census: Census | None  # to check it against, with the modes that there was no room for
    clusters: Peaks  # of the tempered population, if one was needed
    spread: Tensor  # points that say where to look broadly
    least_log_evidence: float | None  # that agrees with the tempered population
    resolution: float | None  # the smallest share of the prior that it could have seen
    noise: float  # the sd of the log density at a fixed point
    frugal: bool
    improper: bool = False


def search(evaluator: Evaluator, initial: Any, wishes: Wishes) -> Findings:
    """Find the modes, with an effort that follows what the target shows."""
    work = _Search(evaluator, initial, wishes)
    if work.noise:  # which gives every point a peak of its own
        work.temper()
        if work.clusters.size:
            return work.findings(work.clusters)._replace(clusters=work.clusters.select(slice(0)))
    work.climb(work.first_starts())
    work.follow_paths(work.effort.paths)
    count = work.census()
    improper = not work.noise and has_endless_tail(evaluator, count.modes)
    if _calls_for_tempering(evaluator, count) and not improper:
        work.temper()
        count = work.census()
    if not improper:
        count = work.saturate(work.look_for_narrower(count))
    kept = count.isolated | ((~count.isolated).cumsum(0) <= tuning.MAX_CONNECTED_MODES)
    room = max(tuning.MAX_STARTS, tuning.MAX_MODE_NUMBERS // evaluator.dim**2)
    modes = count.modes.select(kept).select(slice(min(room, tuning.MAX_MODES)))
    return work.findings(moved_to_bulk(evaluator, modes))._replace(census=count, improper=improper)


def _calls_for_tempering(evaluator: Evaluator, count: Census) -> bool:
    """Whether the optima describe the mass badly: on ridges, plateaus and rugged ground.

    With gradients, the fit or another method does as well on a kink or in a funnel.
    """
    rough = not (evaluator.has_gradients or count.modes.smooth.all())
    rippled = int((count.modes.smooth & ~count.isolated).sum()) > tuning.MAX_CONNECTED_MODES
    return rough or rippled or not count.resolved


class _Search:
    """What has been seen so far, and the ways of adding to it. It begins with a sweep."""

    def __init__(self, evaluator: Evaluator, initial: Any, wishes: Wishes) -> None:
        self.evaluator, self.sources = evaluator, Sources(evaluator, initial)
        sweep, self.given, slow = pilot(evaluator, self.sources)
        evaluator.choose_derivatives(sweep.points[sweep.heights.argmax()])
        self.wishes = wishes._replace(frugal=slow if wishes.frugal is None else wishes.frugal)
        has_prior = self.sources.prior is not None
        size = plan_effort(evaluator, self.wishes, has_prior, noisy=False).sweep
        self.sweep, self.noise = widened(evaluator, self.sources, sweep, size)
        self.effort = plan_effort(evaluator, self.wishes, has_prior, noisy=self.noise > 0)
        self.spread = self.sources.spread(self.sweep)
        if self.sources.prior is not None:
            self._start_screening(self.sources.prior)
        self.optima = self.clusters = Peaks.at(sweep.points[:0], sweep.heights[:0])
        self.least_log_evidence: float | None = None

    def first_starts(self) -> Peaks:
        few = 1 + self.effort.starts // 4
        starts = choose_starts(self.sweep, self.effort.starts, few)
        if not len(self.given.points):
            return starts
        own = choose_starts(self.given, few, 1)
        return starts.extend(own._replace(hits=tuning.GIVEN_HITS * own.hits))

    def climb(self, starts: Peaks, tethered: bool = False) -> None:
        """Add the optima above `starts`, with measured widths."""
        if not starts.size:
            return
        ends, count = ascend(self.evaluator, starts, self.optima, tethered), self.optima.size
        known, new = ends.select(slice(count)), distinct(ends.select(slice(count, None)))
        high = near_the_top(known.extend(new))[count:]
        new = measured(self.evaluator, new.select(high)).extend(new.select(~high))
        self.optima = distinct(known.extend(new)).select(slice(tuning.MAX_OPTIMA))
        self._trust(significant(self.optima))

    def follow_paths(self, count: int) -> None:
        """Add the optima that paths from the heaviest modes lead to."""
        if count and self.evaluator.affords(count * tuning.NUM_STOPS):
            found = bumps(self.evaluator, significant(self.optima), self.sources.prior, count)
            few = 1 + self.effort.starts // 4
            self.climb(choose_starts(found, few, 1 + few // 4), tethered=True)

    def temper(self) -> None:
        """Cool a population onto the mass, and add the optima above it."""
        broad = broad_distribution(self.spread, self.evaluator.dim, self.spread)
        population = temper(self.evaluator, broad, self.effort.population, self.effort.limit // 2)
        if population is None:
            return
        self.least_log_evidence = population.least_log_evidence
        if population.log_evidence is not None:
            self.clusters = clusters(population.points, population.log_evidence)
        if not self.noise:
            starts = choose_starts(Sweep(*population[:2]), 1 + self.effort.starts // 4, 1)
            self.climb(starts._replace(hits=0 * starts.hits))  # its members are not independent

    def census(self) -> Census:
        return census(self.evaluator, self.optima, self.clusters)

    def saturate(self, count: Census) -> Census:
        """Further rounds of sweeps, ascents and paths, which grow until they find nothing new."""
        plan = Round(self.effort.sweep, self.effort.starts, 0, self.effort.paths)
        for index in range(tuning.MAX_ROUNDS):
            if count.saturated:
                break
            plan = next_round(self.evaluator, self.effort, count, plan, index)
            if not plan.starts:
                break
            half = 1 + plan.sweep // 2
            points = torch.cat([self.sources.draw(half), around_optima(self.optima, half)])
            sweep = Sweep.of(points, self.evaluator.heights(points))
            log_prior = self.evaluator.target.log_prior(sweep.points.to(self.evaluator.like))
            self.climb(choose_starts(sweep, plan.starts, plan.highest, log_prior))
            count = self.census()
            # A mode that only paths have found can only be found again by more of them.
            few = count.modes.size <= tuning.PATH_ORIGINS and count.resolved
            if few and count.unseen > tuning.UNSEEN_LIMIT:
                self._follow_more_paths(plan.paths)
                count, plan = self.census(), plan._replace(paths=self.effort.growth * plan.paths)
        return count

    def look_for_narrower(self, count: Census) -> Census:
        """Modes of unlike widths hint at narrower ones: follow paths until none turns up."""
        paths, known = self.effort.paths, 1
        while count.uneven and count.resolved and count.isolated.sum() > known:
            known, paths = int(count.isolated.sum()), self.effort.growth * paths
            self._follow_more_paths(paths)
            count = self.census()
        return count

    def findings(self, modes: Peaks) -> Findings:
        return Findings(
            modes,
            None,
            self.clusters,
            self.spread,
            self.least_log_evidence,
            None if self.sources.prior is None else 1 / self.sources.prior_draws,
            self.noise,
            bool(self.wishes.frugal),
        )

    def _follow_more_paths(self, wanted: int) -> None:
        """As many of them as fit half of what the search has left."""
        left = max(0, self.effort.limit - self.evaluator.num_evaluations)
        self.follow_paths(min(wanted, left // (2 * tuning.NUM_STOPS)))

    def _start_screening(self, prior: Tensor) -> None:
        """Screen out rounding noise from now on, and from the sweep. True noise is let through."""
        screen, (points, heights) = RoundingScreen.around(prior, *self.sweep), self.sweep
        self.evaluator.screen = screen = screen._replace(ceiling=math.inf) if self.noise else screen
        if (high := heights > screen.ceiling).any() and not high.all():
            again = self.evaluator.heights(points[high])
            self.sweep = Sweep.of(points, heights.masked_scatter(high, again))

    def _trust(self, peaks: Peaks) -> None:
        if self.evaluator.screen is not None:
            self.evaluator.screen = self.evaluator.screen.trusting(peaks)
