"""The first stage: from the search for modes to the first mixture."""

from __future__ import annotations

from ...engine.start import without_guide
from ...engine.state import Stream
from ...results import Result
from .. import tuning
from ..job import Job
from ..search import modes
from ..state import State
from .components import first_mixture, mixture_of


def search(job: Job, state: State) -> State:
    """Find the modes, and put a component on each."""
    run, like = job.run, job.like
    evaluator = job.evaluator(tuning.SEARCH_SHARE)
    initial = without_guide(job.initial, run.target)
    with job.stream(Stream.SEARCH):
        findings = modes.search(
            evaluator, modes.given_points(initial, run.target.dim, like), job.goal
        )
    earlier = None
    if isinstance(initial, Result) and initial.method == "mixture":
        earlier = initial.proposal.snapshot().to(like)
    run.restart(mixture_of(first_mixture(findings, earlier, like)))
    return State(
        state.method,
        "fit",
        improper=findings.improper,
        search_cut_short=evaluator.cut_short,
        mode_points=findings.seen.points,
        mode_heights=findings.seen.heights,
        mode_masses=findings.seen.log_masses,
    )
