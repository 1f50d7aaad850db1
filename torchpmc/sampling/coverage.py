"""Holding a result against the record: each place is covered, negligible, or named."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..engine.state import Stream
from ..results import Result
from . import tuning
from .evaluator import Evaluator
from .exploring import scales_marginal
from .job import Job
from .record import Record
from .search.ascent import climb
from .search.conflicts import far_rises
from .search.impropriety import endless_on_ladders
from .search.peaks import Peaks
from .search.scales import follow
from .search.sweep import Sweep, farthest_first
from .search.tuning import MIN_STARTS, NUM_STOPS, VALLEY_DEPTH
from .state import State


def uncovered(job: Job, state: State, result: Result) -> tuple[Tensor | None, bool]:
    """The heaviest place that the draws miss, if those matter; and whether mass showed no end."""
    if result.num_chains:
        with job.stream(Stream.CHECK):
            return _beyond_the_chains(job, state, result)
    record = state.record
    if not record.size:
        return None, False
    # At an uncovered place, a single draw would carry a hundredth of all weight.
    logs = record.heights - result.proposal.log_prob(job.proposed(record.points))
    bare = logs - result.log_evidence > math.log(max(len(result.log_weights) / 100, 20))
    return _heaviest(record.select(bare), result.log_evidence), False


def _heaviest(missed: Record, log_evidence: float) -> Tensor | None:
    """A place that was never weighed may hold anything."""
    shares = (missed.log_masses - log_evidence).exp().nan_to_num(1.0)
    return missed.points[shares.argmax()] if shares.sum() > tuning.MAX_UNCOVERED else None


def _beyond_the_chains(job: Job, state: State, result: Result) -> tuple[Tensor | None, bool]:
    """Chains have no density to hold against a place: it counts if a valley lies between."""
    evaluator, draws, record = job.evaluator(1.0), result.particles.double(), state.record
    if (chains := job.run.state.chains) is not None and chains.dropped is not None:
        record = record.extend(Record.at(chains.dropped))
    centre, (low, high) = draws.mean(0), draws.aminmax(dim=0)
    apart = record.select(_across_a_valley(evaluator, record.points, centre))
    apart = apart.extend(Record.at(far_rises(evaluator, centre, draws.std(0)).points))
    known = record.log_masses[record.weighed]
    total = result.log_evidence
    if not apart.weighed.all() or math.isnan(total):
        apart, total = _weighed(evaluator, apart, centre, known, total)
    if (place := _heaviest(apart, total)) is not None:
        return place, False
    # Under "auto", Laplace's method has failed on the scales, and can only show a flat tail.
    worthwhile = job.method != "auto" or result.improper_priors
    if state.hierarchy is None or not state.hierarchy.scales or not worthwhile:
        return None, False
    marginal = scales_marginal(job, state, evaluator)
    scales = marginal.columns
    frame = (draws[:, scales] - centre[scales]).T / math.sqrt(len(draws))
    if (ladders := follow(marginal, state.hierarchy.scales, centre, frame)) is None:
        return None, False
    rungs = ladders.points[..., scales]
    outside = ((rungs < low[scales]) | (rungs > high[scales])).any(2)
    if math.isnan(total := result.log_evidence):  # only exact heights can stand in for it
        total = float(ladders.log_masses.logsumexp(1).min()) if state.hierarchy.linear else math.inf
    masses = ladders.log_masses - total
    endless = bool(result.improper_priors) and endless_on_ladders(ladders)
    return _heaviest(Record.at(ladders.points[outside], masses=masses[outside]), 0.0), endless


def _across_a_valley(evaluator: Evaluator, points: Tensor, centre: Tensor) -> Tensor:
    """The hill-valley test on the line from each point to the centre."""
    shares = torch.linspace(0, 1, NUM_STOPS, dtype=points.dtype, device=points.device)
    if not len(points) or not evaluator.has_room(len(points) * len(shares)):
        return torch.ones_like(points[:, 0], dtype=torch.bool)
    heights = evaluator.heights(torch.lerp(points[:, None], centre, shares[:, None]))
    rims = heights.cummax(1).values.minimum(heights.flip(1).cummax(1).values.flip(1))
    return (heights < rims - VALLEY_DEPTH).any(1)


def _weighed(
    evaluator: Evaluator, apart: Record, centre: Tensor, known: Tensor, total: float
) -> tuple[Record, float]:
    """The places with Laplace's masses, as far as ascents can be afforded, and the chains' own."""
    loose = apart.points[~apart.weighed]
    if (
        not apart.size
        or evaluator.dim > tuning.MAX_MIXTURE_DIM
        or not evaluator.has_room(len(loose) + 1)
    ):
        return apart, total
    if math.isnan(total):
        own = climb(evaluator, centre[None], evaluator.heights(centre[None])).log_masses
        total = float(torch.cat([own, known]).max())
    if not len(loose):
        return apart, total
    places = Sweep(loose, evaluator.heights(loose))
    rows = farthest_first(places, 2 * MIN_STARTS)
    peaks: Peaks = climb(evaluator, places.points[rows], places.heights[rows])
    if evaluator.cut_short:
        return apart, total
    peaks = peaks.select(_across_a_valley(evaluator, peaks.points, centre))
    return apart.select(apart.weighed).extend(
        Record.at(peaks.points, masses=peaks.log_masses)
    ), total
