"""Warming the chains up, freezing them and drawing."""

from __future__ import annotations

import math
from dataclasses import replace

from ...adaptation import MixtureWeights
from ...dynamics.chains import Chains
from ...dynamics.diagnostics import chain_ess, drift
from ...dynamics.necks import CYCLE, Move, refined
from ...engine.markov import frozen_draws, moves_of
from ...kernels import KernelMixture
from ...kernels.hamiltonian import Hamiltonian
from ...results.checks import MAX_DIVERGENT, MAX_DRIFT, MIN_ESS_PER_CHAIN
from ..job import Job
from ..state import State
from ..tuning import CHEAP_WORK, MAX_BATCH_NUMBERS, OVERSHOOT
from . import tuning


def num_chains(job: Job) -> int:
    count = tuning.NUM_CHAINS // (2 if job.work > CHEAP_WORK else 1)
    return max(
        tuning.MIN_CHAINS, int(min(count, job.evaluations_left / tuning.GRADIENTS_PER_CHAIN))
    )


def first_moves(job: Job) -> KernelMixture:
    kernels = {f"{length}x1": Hamiltonian(length) for length in tuning.TRAJECTORY_LENGTHS}
    weights = [name == tuning.FIRST_MOVE for name in kernels]
    return KernelMixture(kernels, weights).to(job.like)


def fit(job: Job, state: State) -> State:
    """One round of warm-up. It ends when the metric and the log density have stopped changing."""
    run = job.run
    job.advance(transitions=_affordable(job, CYCLE), adaptation=MixtureWeights())
    chains, rounds = _chains(job), state.rounds + 1
    levels = run.ranks.gather(run.population.log_target, len(run.population))
    steady = drift(levels.view(-1, len(chains.points), 1)) < tuning.WARM_UP_DRIFT
    warm = rounds >= tuning.MIN_WARM_UP and steady and chains.unrest < tuning.WARM_UP_UNREST
    if warm or rounds >= tuning.MAX_WARM_UP or job.evaluations_left < run.num_evaluations:
        return replace(state, rounds=rounds, stage="check", fresh=True)
    return replace(state, rounds=rounds)


def check(job: Job, state: State) -> State:
    """The first frozen transitions, whose divergences may send the chains back to warm up."""
    job.run.retune(chains=replace(_chains(job), depth=max(1, _chains(job).depth)))
    job.advance(afresh=True, transitions=_affordable(job, CYCLE), anneal=False)
    return _judged(job, replace(state, stage="draw", fresh=False))


def draw(job: Job, state: State) -> State:
    """More transitions, more annealing or both, as the goals for the ESS and log Z require."""
    run, chains = job.run, _chains(job)
    if (ess := _stop_at_goal(job)) is None:
        return state
    length = sum(map(len, run.state.batches[-run.state.num_frozen :])) / len(chains.points)
    wanted = min(length * (OVERSHOOT * job.goal / ess - 1), length / 2)
    # The error of log Z is kept in step with the ESS, whose goal is not yet certain.
    on_track = (
        run.history[-1].log_evidence_se <= _evidence_goal(job) * max(1, job.goal / ess) ** 0.5
    )
    anneal = job.evidence and not on_track
    if anneal:  # paths back from the same points would add little
        wanted = min(wanted, CYCLE)
    job.advance(transitions=_affordable(job, max(wanted, tuning.MIN_TRANSITIONS)), anneal=anneal)
    return _judged(job, state)


def _chains(job: Job) -> Chains:
    assert job.run.state.chains is not None
    return job.run.state.chains


def _gradients_per_transition(job: Job) -> float:
    lengths = [move.num_steps for move in moves_of(job.run.proposal)]
    cycle = refined([Move(1, 1.0)] * CYCLE, _chains(job).depth, 0)
    refining = sum(move.num_steps for move in cycle) / CYCLE
    return refining * float(job.run.proposal.alpha @ job.like.new_tensor(lengths))


def _affordable(job: Job, wanted: float) -> int:
    count, dim = _chains(job).points.shape
    allowed = job.evaluations_left / (2 * count * _gradients_per_transition(job))
    return max(2, int(min(math.ceil(wanted), allowed, MAX_BATCH_NUMBERS / (count * dim))))


def _evidence_goal(job: Job) -> float:
    return tuning.ANNEALED_ERROR / math.sqrt(job.goal)


def _evidence_is_final(job: Job) -> bool:
    """Whether log Z is not wanted or has met its goal, or the budget has no room for a path."""
    if not job.evidence:
        return True
    chains, error = _chains(job), job.run.history[-1].log_evidence_se
    too_costly = chains.annealing_cost * len(chains.points) > job.evaluations_left
    return error <= _evidence_goal(job) or (too_costly and chains.works is not None)


def _stop_at_goal(job: Job) -> float | None:
    """The ESS so far; None if the run is over."""
    run, draws = job.run, frozen_draws(job.run.state, job.run.plan)
    (length, count, _), ess = draws.shape, chain_ess(draws)
    job.expect(run.num_evaluations / ess)
    # Half of what the draws so far suggest, as a short chain's ESS says little.
    calls = length * _gradients_per_transition(job) * max(job.goal / ess - 1, 0) / 2
    run.target.compiler.foreseen = min(calls, job.evaluations_left / count)
    run.progress = min(1.0, 0.1 + 0.9 * ess / job.goal)
    mixed = ess >= MIN_ESS_PER_CHAIN * count
    if ess >= job.goal and mixed and _evidence_is_final(job):
        job.stop_at_goal(ess)
    elif length >= tuning.PATIENCE and ess < MIN_ESS_PER_CHAIN * count / 2:
        run.stop("not_mixing")
    else:
        return ess
    return None


def _judged(job: Job, state: State) -> State:
    """If the chains diverge or still drift, discard their draws and warm them up further."""
    chains, draws = _chains(job), frozen_draws(job.run.state, job.run.plan)
    diverging = chains.divergences > MAX_DIVERGENT * draws.shape[:2].numel()
    affordable = (
        state.refits < tuning.MAX_RESTARTS and job.evaluations_left > job.run.num_evaluations
    )
    if not (affordable and (diverging or drift(draws) > MAX_DRIFT)):
        _stop_at_goal(job)
        return state
    if diverging and 2 * chains.stuck > CYCLE * chains.divergences:  # every step must be shorter
        cautious = replace(chains, acceptance=1 - (1 - chains.acceptance) / 3)
        job.run.retune(chains=replace(cautious, step_size=chains.step_size / 1.5))
    elif diverging:
        job.run.retune(chains=replace(chains, depth=chains.depth + 1))
    return replace(state, stage="fit", refits=state.refits + 1)
