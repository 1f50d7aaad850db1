"""The mixture's own stages on the globals, with more annealing if the effects spoil the weights."""

from __future__ import annotations

from dataclasses import replace

from .. import mixture, tuning
from ..job import Job
from ..state import State


def fit(job: Job, state: State) -> State:
    state = mixture.fit(job, state)
    if state.stage != "fit" or state.rounds < tuning.CONDITIONAL_ROUNDS:
        return state
    if _effects_are_to_blame(job):
        return _with_more_annealing(job, state)
    if state.rounds >= 3 * tuning.CONDITIONAL_ROUNDS:
        return replace(state, stalled="the mixture does not fit its global parameters")
    return state


def check(job: Job, state: State) -> State:
    return _after_any_refit(job, state, mixture.check(job, state))


def draw(job: Job, state: State) -> State:
    return _after_any_refit(job, state, mixture.draw(job, state))


def _after_any_refit(job: Job, before: State, state: State) -> State:
    if state.refits > before.refits and _effects_are_to_blame(job):
        return _with_more_annealing(job, state)
    return state


def _effects_are_to_blame(job: Job) -> bool:
    """Whether the heaviest draws of the last batch owe much of their weight to their effects."""
    batch, ranks = job.run.population, job.run.ranks
    assert batch.log_laplace is not None
    luck = ranks.gather(batch.log_marginal - batch.log_laplace, len(batch))
    heaviest = batch.all_log_weights.topk(1 + len(batch) // 100).indices
    return float(luck[heaviest].mean() - luck.nanmedian()) > tuning.LUCKY_EFFECTS


def _with_more_annealing(job: Job, state: State) -> State:
    run, effects = job.run, job.run.state.effects
    assert effects is not None
    steps = next((each for each in tuning.ANNEALING_STEPS if each > effects.annealing_steps), None)
    if steps is None or effects.cost + steps - effects.annealing_steps > tuning.MAX_COST:
        return replace(state, stalled="its weights stay uneven however its effects are annealed")
    cost = effects.cost + steps - effects.annealing_steps
    run.retune(effects=replace(effects, annealing_steps=steps, cost=cost))
    return state
