"""Fitting a mixture, checking it, and drawing from it. Each call takes at most one iteration."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.diagnostics import pareto_k, tail_is_too_heavy, weight_statistics
from ...core.resampling import shuffled_indices
from ...core.weights import log_total
from ...engine.bookkeeping import estimating_batches, pooled_population
from ...engine.state import Stream
from ...results.checks import MIN_ESS, disagreeing
from .. import tuning
from ..evaluator import Evaluator
from ..job import Job
from ..state import State
from .growth import GrowingEM
from .mcmc_check import Report, mcmc_check


class Tally(NamedTuple):
    """The draws that the estimates now rest on."""

    log_weights: torch.Tensor
    num_batches: int
    ess: float
    log_evidence: float
    se: float

    @property
    def efficiency(self) -> float:
        return self.ess / len(self.log_weights)


def fit(job: Job, state: State) -> State:
    """One round of EM on the pooled draws."""
    run = job.run
    wanted = max(
        min(tuning.FIRST_ROUND, tuning.MIN_CHECKED_BATCH + job.goal / 2)
        / math.sqrt(job.draw_effort),
        tuning.DRAWS_PER_DIM * job.dim,
        tuning.DRAWS_PER_COMPONENT * len(run.proposal),
    )
    rule = GrowingEM(str(len(run.history)), grow=state.rounds > 0)
    job.iterate(min(wanted, job.allowance / 3), adaptation=rule)
    state = replace(state, rounds=state.rounds + 1)
    return replace(state, stage="check", fresh=True) if _fitted_enough(job, state) else state


def check(job: Job, state: State) -> State:
    """Draw from the frozen mixture, and look by MCMC for mass that it does not reach."""
    run = job.run
    if state.fresh:
        efficiency = max(each.ess / each.num_particles for each in run.history[-3:])
        half = min(job.goal / 2, tuning.MAX_CHECKED_ESS) / max(efficiency, tuning.GOOD_EFFICIENCY)
        half /= math.sqrt(job.draw_effort)
        job.iterate(min(max(tuning.MIN_CHECKED_BATCH, half), job.allowance / 2), afresh=True)
        state = replace(state, fresh=False, checks=0)
    else:
        job.iterate(_still_wanted(job, _tally(job)))
    if state.found.improper:
        return _drawing(job, state)
    state, report = _checked_by_mcmc(job, state)
    # After one failed check, a single clean one may be luck.
    passed = state.checks >= (2 if state.refits else 1) or report is None
    return _refitted(job, state, report) or (_drawing(job, state) if passed else state)


def draw(job: Job, state: State) -> State:
    """Draw from the checked mixture until the goal is met."""
    if _stop_at_goal(job, state):  # as on resuming a finished run
        return state
    job.iterate(_still_wanted(job, _tally(job)))
    return _refitted(job, state) or _drawing(job, state)


def _drawing(job: Job, state: State) -> State:
    _stop_at_goal(job, state)
    return replace(state, stage="draw")


def _stop_at_goal(job: Job, state: State) -> bool:
    tally = _tally(job)
    compared = tally.num_batches > 1 or job.allowance < tuning.MIN_LAST_BATCH
    if state.found.improper:
        job.run.stop("improper")
    elif tally.ess >= _goal(job, tally) and compared:
        job.stop_at_goal(tally.ess)
    else:
        return False
    return True


def _goal(job: Job, tally: Tally) -> float:
    """Even a costly model goes on until log Z is well known: se² = (1 - efficiency) / ESS."""
    if job.ess is not None:
        return job.ess
    return max(job.goal, (1 - tally.efficiency) / tuning.COSTLY_ERROR**2)


def _fitted_enough(job: Job, state: State) -> bool:
    """Whether more adaptation would cost more than it saves."""
    run, last = job.run, job.run.history[-1]
    efficiency = last.ess / last.num_particles
    most = 2 if state.found.improper else tuning.MAX_ROUNDS
    # A scale's tail toward zero takes a second round to reach, which is cheaper than a refit.
    good = tuning.GOOD_EFFICIENCY if job.draw_cost == 1 or state.rounds > 1 else tuning.GOOD_AT_ONCE
    if efficiency >= good or state.rounds >= most:
        return True
    if job.allowance < job.spent / 2:
        return True
    if last.ess < MIN_ESS or tail_is_too_heavy(run.population.all_log_weights):
        return False
    to_go, kls = job.goal / efficiency, [each.kl for each in run.history[-state.rounds :]]
    stalled = len(kls) > 3 and min(kls[-2:]) > min(kls[:-2]) - tuning.MIN_KL_GAIN
    near = to_go < tuning.ROUNDS_WORTH_DRAWING * last.num_particles
    return near or (stalled and to_go < 2 * job.spent)


def _tally(job: Job) -> Tally:
    batches = estimating_batches(job.run.state, job.run.plan)
    log_weights = torch.cat([batch.all_log_weights for batch in batches])
    ess, _, log_evidence, se = weight_statistics(log_weights).tolist()
    job.run.progress = min(1.0, 0.1 + 0.9 * ess / job.goal)
    return Tally(log_weights, len(batches), ess, log_evidence, se)


def _still_wanted(job: Job, tally: Tally) -> float:
    to_go = tuning.OVERSHOOT * (_goal(job, tally) - tally.ess) / tally.efficiency
    return min(max(to_go, tuning.MIN_LAST_BATCH), tuning.MAX_BATCH_GROWTH * len(tally.log_weights))


def _checked_by_mcmc(job: Job, state: State) -> tuple[State, Report | None]:
    """The state with one more check in its average. No report if the budget cut it short."""
    run, batch, last = job.run, job.run.population, job.run.history[-1]
    # Log-normal weights have an efficiency of perplexity², which one draw cannot spoil.
    efficiency = min(max(last.ess / last.num_particles, last.perplexity**2, 0.01), 0.8)
    # One draw of this weight would move the final estimates by about their standard error.
    limit = math.sqrt(max(job.goal, 1e4) * (1 - efficiency)) / efficiency
    points, log_weights = run.ranks.gather(batch.proposed, len(batch)), batch.all_log_weights
    evaluator, thrift = job.checker(0.5), min(math.sqrt(job.draw_effort), tuning.MAX_CHECK_THRIFT)
    with job.stream(Stream.CHECK):
        if batch.log_laplace is not None:
            heights = run.ranks.gather(batch.log_laplace, len(batch)).where(
                log_weights > -math.inf, -math.inf
            )
            log_weights = _reweighed(evaluator, points, heights, run.proposal.log_prob(points))
        log_limit = float(log_total(log_weights)) + math.log(limit / len(batch))
        report = mcmc_check(
            evaluator, run.proposal, points, log_weights, log_limit, thrift, state.checks > 0
        )
    if evaluator.cut_short:  # what it found counts, but it has not passed
        return replace(state, missed=max(state.missed, report.missed)), None
    missed = state.missed + (report.missed - state.missed) / (state.checks + 1)
    return replace(state, checks=state.checks + 1, missed=missed), report


def _reweighed(evaluator: Evaluator, points: Tensor, heights: Tensor, log_q: Tensor) -> Tensor:
    """Log weights of the globals by the check's own heights, as a draw's are only a by-product.

    The heaviest draws get theirs. The others are shifted by the usual difference.
    """
    logs = (heights - log_q).double()
    count = max(1, min(tuning.NUM_CHAINS // 4, int(logs.isfinite().sum())))
    if not evaluator.affords(2 * count):
        return logs
    heavy, usual = logs.topk(count).indices, shuffled_indices(logs, count)
    rows = torch.cat([heavy, usual])
    own = evaluator.heights(points[rows]) - log_q[rows]
    shifted = logs + (own - logs[rows])[count:].median().nan_to_num(0.0, 0.0, 0.0)
    return (
        shifted.clamp_max(own[:count].max()).index_copy(0, heavy, own[:count])
        if own[:count].isfinite().any()
        else shifted
    )


def _has_a_heavy_tail(job: Job, tally: Tally) -> bool:
    """Pareto k of a small batch is noisy, so before the goal it takes a large weight too."""
    logs = tally.log_weights
    if tally.ess < _goal(job, tally) and logs.max() - tally.log_evidence < math.log(
        tuning.LARGE_WEIGHT
    ):
        return False
    return pareto_k(logs) > tuning.REFIT_PARETO_K or tail_is_too_heavy(logs)


def _refitted(job: Job, state: State, report: Report | None = None) -> State | None:
    """If the frozen mixture is suspect, refit it to its own draws, which then no longer count."""
    run, tally = job.run, _tally(job)
    alarm = min(tuning.MISSED_ALARM * tuning.ALARM_GROWTH**state.refits, tuning.MISSED_LIMIT)
    history, to_go = run.history[run.state.valid_from :], (job.goal - tally.ess) / tally.efficiency
    suspect = (
        state.missed > alarm
        or _has_a_heavy_tail(job, tally)
        or disagreeing(history, run.state.num_frozen, tally.log_evidence, tally.se) is not None
        or (tally.efficiency < tuning.POOR_EFFICIENCY and to_go > 2 * job.spent)
    )
    affordable = job.allowance > min(2 * job.goal / tally.efficiency, 10 * len(tally.log_weights))
    if not (suspect and affordable and state.refits < tuning.MAX_REFITS):
        return None
    with job.stream(Stream.REFIT, shared=False):
        pool = pooled_population(run.state, run.target, run.plan)
        GrowingEM(f"{len(run.history)}r", True, report).update(run.proposal, pool)
    return replace(state, stage="check", fresh=True, refits=state.refits + 1)
