"""The mixture's own stages on the globals, with a finer kernel if the effects spoil the weights."""

from __future__ import annotations

import math
from dataclasses import replace

from ...effects.blocks import blocks_of
from ...effects.kernel import MAX_TURN
from ...engine.state import Stream
from .. import mixture, tuning
from ..job import Job
from ..state import State
from .trials import first_nodes


def fit(job: Job, state: State) -> State:
    state = mixture.fit(job, state)
    if state.stage != "fit" or state.rounds % tuning.CONDITIONAL_ROUNDS:
        return state
    return _refined_if_to_blame(job, state)


def check(job: Job, state: State) -> State:
    return _after_any_refit(job, state, mixture.check(job, state))


def draw(job: Job, state: State) -> State:
    return _after_any_refit(job, state, mixture.draw(job, state))


def _after_any_refit(job: Job, before: State, state: State) -> State:
    return _refined_if_to_blame(job, state) if state.refits > before.refits else state


def _refined_if_to_blame(job: Job, state: State) -> State:
    """A lattice, more nodes or more annealing. It stalls only if the goal is out of reach."""
    run, effects = job.run, job.run.state.effects
    assert effects is not None
    if job.allowance > 4 * tuning.TRIAL_DRAWS and _effects_luck(job) > tuning.LUCKY_EFFECTS:
        blocks = blocks_of(run.target, effects.split)
        if blocks and (nodes := 2 * effects.nodes or first_nodes(blocks)) <= tuning.MAX_NODES // 4:
            run.retune(effects=replace(effects, nodes=nodes, annealing_steps=0, cost=3 * nodes))
            return replace(state, stretch=max(state.stretch, nodes / tuning.FIRST_NODES))
        steps = next(
            (n for n in tuning.ANNEALING_STEPS if n > 2 * min(effects.annealing_steps, 24)), None
        )
        if steps and steps > effects.annealing_steps and not blocks:
            cost = effects.cost + steps - effects.annealing_steps
            run.retune(effects=replace(effects, annealing_steps=steps, cost=cost))
            return replace(state, stretch=max(state.stretch, steps / MAX_TURN))
    efficiency = max(each.ess / each.num_particles for each in run.history[-2:])
    if (
        state.rounds + state.refits > tuning.CONDITIONAL_ROUNDS
        and efficiency * job.allowance < tuning.COSTLY_ESS
    ):
        return replace(state, stalled="its weights stay too uneven")
    return state


def _effects_luck(job: Job) -> float:
    """How much of their log weight the heaviest draws lose when their effects are drawn again."""
    run, batch, effects = job.run, job.run.population, job.run.state.effects
    assert effects is not None
    rows = batch.all_log_weights.topk(min(tuning.EFFECT_STARTS, len(batch))).indices
    globals_ = run.ranks.gather(batch.proposed, len(batch))[rows]
    with job.stream(Stream.REFIT):
        drawn = effects.complete(job.gradient(), globals_.repeat(4, 1), job.evaluations_left / 4)
    again = (
        (drawn.log_target - drawn.log_effects).nan_to_num(-math.inf).view(4, -1).median(0).values
    )
    return float(
        (run.ranks.gather(batch.log_marginal, len(batch))[rows] - again).clamp(-3, 3).nanmean()
    )
