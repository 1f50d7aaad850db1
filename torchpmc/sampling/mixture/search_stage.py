"""The first stage: from the search for modes to the first mixture."""

from __future__ import annotations

from ...core.errors import PMCError
from ...engine.start import without_guide
from ...engine.state import Stream
from ...results import Result
from .. import tuning
from ..job import Job
from ..search import modes
from ..search.effort import Wishes
from ..state import State
from .components import first_mixture, mixture_of


def search(job: Job, state: State) -> State:
    """Find the modes, and put a component on each."""
    run, like = job.run, job.like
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
    with job.stream(Stream.SEARCH):
        findings = modes.search(evaluator, initial, wishes)
    earlier = None
    if isinstance(initial, Result) and initial.method == "mixture":
        earlier = initial.proposal.snapshot().to(like)
    run.restart(mixture_of(first_mixture(findings, earlier, like)))
    screen, masses = evaluator.screen, findings.seen.log_masses.softmax(0)
    return state.anew(
        stage="fit",
        improper=findings.improper,
        multimodal=int((masses[findings.seen.smooth] > tuning.MINOR_MODE).sum()) > 1,
        search_cut_short=evaluator.cut_short,
        mode_points=findings.seen.points,
        mode_heights=findings.seen.heights,
        mode_masses=findings.seen.log_masses,
        search_resolution=findings.resolution,
        unsaturated=findings.unsaturated,
        tempered_floor=findings.least_log_evidence,
        noise=findings.noise,
        costly=findings.frugal,
        prior_box=None if screen is None else screen.box,
        ceiling=0.0 if screen is None else screen.ceiling,
    )
