"""Where the chains start."""

from __future__ import annotations

import torch

from ...dynamics.chains import Chains
from ...engine.start import scattered
from ...engine.state import Stream
from ..job import Job
from ..state import State
from . import tuning
from .stages import first_moves, num_chains


def search(job: Job, state: State) -> State:
    """Scatter the chains, half of them where the user or an earlier method saw mass."""
    run, like = job.run, job.like
    count = num_chains(job)
    with job.stream(Stream.SEARCH):
        points = scattered(count, run.target.dim, like)
        if (known := job.starting_points(count // 2)) is not None:
            points[: len(known)] = known.to(like)
        elif state.seen is not None:
            hosts = state.seen[torch.arange(count // 2, device=like.device) % len(state.seen)]
            points[: count // 2] = hosts * (1 + tuning.CHAIN_JITTER * points[: count // 2])
        chains = Chains.at(points, job.gradient())
    run.restart(first_moves(job), chains=chains)
    return state.anew(stage="fit")
