"""The checks that only `sample` can make, as it has searched the target and has a goal."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...core.errors import describe_point
from ...core.resampling import shuffled_indices
from ...core.weights import normalized
from ...kernels.blocks import Moves
from ...results import Result
from ..job import Job
from ..search.tuning import COVERED_WEIGHT, UNSEEN_LIMIT
from ..state import State
from ..tuning import MISSED_LIMIT, SMALL_BUDGET


def review(job: Job, state: State, result: Result) -> Result:
    """Add one sentence on the cause, and one on the cure, for each check that fails."""
    doubts = []
    if state.improper or _against_overflow(result) or _without_scale(result):
        doubts.append(_endless_mass(state))
    elif shortfall := job.shortfall(result):
        doubts += shortfall
    elif state.checks < (2 if state.refits else 1):
        doubts.append("The run ended before its MCMC check was complete. Raise the budget.")
    if state.search_cut_short:
        doubts.append(
            "The budget cut the search for modes short, so one may be missing. Start afresh with a"
            " higher budget."
        )
    elif not state.improper and (state.too_coarse or _unseen_mass(result, state) > UNSEEN_LIMIT):
        doubts.append(
            "The search for modes is unfinished: it reached the modes that it found too rarely to"
            " rule out others. Raise `search_effort` (and `max_evaluations`, if you set it), narrow"
            " the prior, or order any exchangeable labels."
        )
    if state.tempered_floor is not None and result.log_evidence < state.tempered_floor:
        doubts.append(
            f"The search's tempered population puts log Z above {state.tempered_floor:.2f}, so the"
            " proposal has lost part of the mass. Raise `search_effort`, or reparameterise the"
            " model."
        )
    if state.missed > MISSED_LIMIT:
        doubts.append(
            f"The MCMC check found at least {state.missed:.1%} of the mass where the proposal"
            " all but never draws, as in a funnel's neck or a bent tail. Reparameterise the model"
            " so that its posterior is closer to normal, or raise `max_evaluations`."
        )
    if (mode := _uncovered_mode(result, state)) is not None:
        doubts.append(
            f"A mode was seen at {describe_point(mode.tolist())}, but the proposal does not cover"
            " it. Pass `initial` points there, or reparameterise the model."
        )
    notes, resolution = (*result.notes, *_notes(job, state)), state.search_resolution
    return replace(result, reasons=tuple(doubts), notes=notes, search_resolution=resolution)


def _endless_mass(state: State) -> str:
    if state.prior_box is not None:  # only a proper prior has one
        return (
            "In some direction the posterior's mass does not end before floating point does. The"
            " priors are proper, so either the likelihood grows without bound there, as when a"
            " scale can shrink onto one observation, or a prior is too wide to sample. Keep the"
            " parameters from such values."
        )
    return (
        "The posterior looks improper: in some direction its mass does not end before floating"
        " point does. Use proper priors, and check that the data identify every parameter."
    )


def _notes(job: Job, state: State) -> list[str]:
    notes = []
    if state.noise:
        notes.append(
            f"The likelihood is noisy: its log varies by about {state.noise:.2g} at a fixed point."
            " The result is right if the likelihood itself, not its log, is unbiased. Modes were"
            " sought by tempering alone, which can miss a narrow one."
        )
    if state.costly and job.reuse is None and job.budget.evaluations >= SMALL_BUDGET:
        notes.append(
            "Each evaluation took over a millisecond, so the search began less widely and the"
            " estimates reuse adaptation draws. reuse=False turns this off."
        )
    return notes


def _uncovered_mode(result: Result, state: State) -> Tensor | None:
    """Modes that hold mass, but at which a single draw would carry a hundredth of all weight."""
    if state.mode_points is None or state.mode_heights is None or state.mode_masses is None:
        return None
    log_weights = (
        state.mode_heights - result.proposal.log_prob(state.mode_points) - result.log_evidence
    )
    uncovered = log_weights > math.log(max(len(result.log_weights) / 100, 20))
    shares = (state.mode_masses - result.log_evidence).exp() * uncovered
    if not shares.nan_to_num().sum() > 0.005:
        return None
    return state.mode_points[shares.nan_to_num().argmax()]


def _unseen_mass(result: Result, state: State) -> float:
    """The share of the mass in modes that neither the search nor the proposal is likely to reach.

    A rarely reached mode shows how the unseen ones fare, once its own components are left out.
    """
    if state.mode_stands_for is None:
        return 0.0
    assert state.mode_points is not None and state.mode_masses is not None
    assert state.mode_heights is not None
    proposal, points = result.proposal, state.mode_points.to(result.particles)
    terms = proposal.batched(points.shape[1]).log_kernels(Moves(points))
    others = (terms + proposal.alpha.log()[:, None]).sort(0).values[:-2].logsumexp(0)
    uncovered = state.mode_heights - others - result.log_evidence > math.log(COVERED_WEIGHT)
    shares = (state.mode_masses - result.log_evidence).exp().clamp_max(1)
    return float((shares * state.mode_stands_for)[uncovered].sum())


def _against_overflow(result: Result) -> bool:
    """Whether mass lies at absurd values, where only over- or underflow cuts it off."""
    if not result.num_failures:
        return False
    limit = torch.finfo(result.particles.dtype).max ** (1 / 3)
    far = (result.particles.abs() > math.log(limit)).any(1)
    absurd = torch.zeros_like(far)
    for value in result.values.values():
        if value.is_floating_point() and far.any():
            size = value.abs().reshape(len(value), -1)
            absurd |= ((size > limit) | ((size < 1 / limit) & (size > 0))).any(1)
    return float(normalized(result.log_weights)[far & absurd].sum()) > 0.01


def _without_scale(result: Result) -> bool:
    """Whether a coordinate has as much mass in each decade as the last, as along x y = 1."""
    draws = result.particles[shuffled_indices(result.log_weights, 500)]
    distances = (draws - draws.median(0).values).abs().sort(0).values
    deciles = distances[300:451:50]
    return result.ess > 100 and bool((deciles[1:] > 4 * deciles[:-1]).all(0).any())
