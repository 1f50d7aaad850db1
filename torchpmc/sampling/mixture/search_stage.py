"""The first stage: from the search for modes to the first mixture."""

from __future__ import annotations

from ...core.errors import PMCError
from ...engine.state import Stream
from .. import tuning
from ..exploring import explore
from ..job import Job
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
    with job.stream(Stream.SEARCH):
        state, findings = explore(job, state, job.evaluator(tuning.SEARCH_SHARE))
    run.restart(mixture_of(first_mixture(findings, job.earlier("mixture"), job.like)))
    return state.at("fit")
