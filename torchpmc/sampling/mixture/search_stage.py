"""The first stage: from the search for modes to the first mixture."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ...core.errors import PMCError
from ...engine.start import without_guide
from ...engine.state import Stream
from ...results import Result
from .. import tuning
from ..evaluator import Evaluator
from ..job import Job
from ..search import modes
from ..search.effort import Wishes
from ..search.tuning import MIN_HITS, UNSEEN_LIMIT
from ..state import State
from .components import first_mixture, mixture_of


def search(job: Job, state: State) -> State:
    """Find the modes, and put a component on each."""
    run = job.run
    if run.target.dim > tuning.MAX_MIXTURE_DIM:
        raise PMCError(
            f"The target has {run.target.dim:,} dimensions, and the mixture fits full covariances"
            f" in at most {tuning.MAX_MIXTURE_DIM:,}. Write it in torch throughout, so that methods"
            " that follow gradients can run, and leave `method` and `max_evaluations` out."
        )
    evaluator = job.evaluator(tuning.SEARCH_SHARE)
    initial = without_guide(job.initial, run.target)
    small = job.budget.evaluations < tuning.SMALL_BUDGET
    wishes = Wishes(job.goal, job.search_effort, True if small and job.reuse is None else job.reuse)
    return searched(job, state, evaluator, initial, wishes)


def searched(job: Job, state: State, evaluator: Evaluator, initial: Any, wishes: Wishes) -> State:
    """Start the run from a mixture on the modes of the `evaluator`'s target."""
    run, like = job.run, job.like
    with job.stream(Stream.SEARCH):
        findings = modes.search(evaluator, initial, wishes)
    earlier = None
    if isinstance(initial, Result) and initial.method == "mixture":
        earlier = initial.proposal.snapshot().to(like)
    run.restart(mixture_of(first_mixture(findings, earlier, like)))
    masses = findings.modes.log_masses.softmax(0)[findings.modes.smooth]
    coarse = findings.census is not None and findings.census.rival_hits < MIN_HITS
    state = state.anew(
        stage="fit",
        improper=findings.improper,
        multimodal=coarse or float(masses[1:].sum()) > tuning.MINOR_MODE,
        too_coarse=coarse,
        search_cut_short=evaluator.cut_short,
        search_resolution=findings.resolution,
        tempered_floor=findings.least_log_evidence,
        noise=findings.noise,
        costly=findings.frugal,
        cost=state.cost or evaluator.cost,
    )
    if evaluator.screen is not None:
        state = replace(state, prior_box=evaluator.screen.box, ceiling=evaluator.screen.ceiling)
    if (census := findings.census) is None:
        return state
    return replace(
        state,
        mode_points=census.modes.points,
        mode_heights=census.modes.heights,
        mode_masses=census.modes.log_masses,
        mode_stands_for=None if census.unseen < UNSEEN_LIMIT else census.stands_for,
    )
