"""Which method to begin with, and when to move on to another."""

from __future__ import annotations

from dataclasses import replace

from ..core.errors import PMCError
from ..effects.choice import DENSE, NO_HIERARCHY
from . import tuning
from .job import Job
from .state import State


def first_state(job: Job) -> State:
    """Small targets begin with the mixture. Large ones are first tested for a hierarchy."""
    if (
        job.method not in ("auto", "mixture")
        and job.budget.evaluations < tuning.MIN_GRADIENT_BUDGET
    ):
        raise PMCError(
            f'The method "{job.method}" cannot start within {job.budget.evaluations:,} evaluations.'
            f" Raise `max_evaluations` to {tuning.MIN_GRADIENT_BUDGET:,} or more."
        )
    if job.method == "mixture" or (job.method == "auto" and job.run.target.dim <= tuning.SMALL_DIM):
        return State("mixture")
    evaluator = job.evaluator(1.0)
    evaluator.choose_derivatives(job.like.new_zeros(job.run.target.dim))
    if job.method != "auto":
        return State(job.method, cost=evaluator.cost)
    return State(
        "conditional" if _can_move(job) and _has_gradients(job) else "mixture", cost=evaluator.cost
    )


def reconsidered(job: Job, state: State) -> State:
    """The state as it is, or with another method if the present one is not getting anywhere."""
    if state.stalled and job.method != "auto":
        if state.stage != "search":
            return replace(state, stalled="")  # it goes on, and the checks have the last word
        raise PMCError(
            f'The method "{state.method}" does not suit this model: {state.stalled}. Name the'
            " parameters that govern the effects in `globals`, or leave it and `method` out."
        )
    if job.method != "auto" or job.run.stop_reason or not (wanted := _next_method(job, state)):
        return state
    if wanted == "mixture" and state.stage == "search" and state.rounds:
        return replace(state, method=wanted, stage="fit", stalled="")  # from where it was left
    return replace(
        state, method=wanted, stage="search", stalled="", tried=f"{state.tried} {wanted}"
    )


def _next_method(job: Job, state: State) -> str | None:
    dim = job.run.target.dim
    if state.method == "conditional" and state.stalled:
        may_be_normal = state.stalled in (NO_HIERARCHY, DENSE) and dim <= tuning.MAX_MIXTURE_DIM
        if state.rounds and dim > tuning.BLIND_DIM:
            may_be_normal &= job.run.history[-1].ess >= tuning.BLIND_ESS
        return "mixture" if dim <= tuning.SMALL_DIM or may_be_normal else "hamiltonian"
    if state.method != "mixture" or dim < tuning.MIN_HIERARCHY_DIM or not _struggles(state):
        return None
    if "conditional" not in state.tried.split():
        wanted = "conditional"
    elif dim >= tuning.MIN_HAMILTONIAN_DIM and _is_stuck(job, state):
        wanted = "hamiltonian"
    else:
        return None
    return wanted if _can_move(job) and _has_gradients(job) else None


def _is_stuck(job: Job, state: State) -> bool:
    dim, last = job.run.target.dim, job.run.history[-1]
    patience = tuning.MIXTURE_PATIENCE * (1 if dim > tuning.SMALL_DIM else 4)
    bar = min(tuning.HOPELESS_EFFICIENCY * dim, tuning.POOR_EFFICIENCY)
    poor = last.ess < bar * last.num_particles
    return (state.stage == "fit" and poor and state.rounds >= patience) or state.refits >= patience


def _struggles(state: State) -> bool:
    """Whether the mixture needs more work, and has one mode: chains cannot weigh several."""
    unfit = (state.stage == "fit" and state.rounds > 0) or (state.fresh and state.refits > 0)
    return unfit and not (state.multimodal or state.improper)


def _can_move(job: Job) -> bool:
    """Whether the budget leaves the other methods room for their start."""
    return job.evaluations_left >= tuning.MIN_BUDGET_TO_MOVE


def _has_gradients(job: Job) -> bool:
    run = job.run
    point = (
        run.population.particles[:1] if run.state.batches else job.like.new_zeros(1, run.target.dim)
    )
    run.spend(1)
    return run.target.log_prob_and_grad(point) is not None
