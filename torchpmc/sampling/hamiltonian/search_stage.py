"""Where the chains start."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...dynamics.chains import Chains
from ...engine.start import scattered
from ...engine.state import Stream
from ..exploring import explore
from ..job import Job
from ..state import State
from ..tuning import MIN_BUDGET_TO_MOVE, MINOR_MODE, SEARCH_SHARE, SMALL_DIM
from . import tuning
from .stages import first_moves, num_chains


def search(job: Job, state: State) -> State:
    """Scatter the chains, half of them where mass was seen."""
    run, like, count = job.run, job.like, num_chains(job)
    with job.stream(Stream.SEARCH):
        # In many dimensions the chains are the ascents, unless the user's points need weighing.
        weigh = state.record.size and job.earlier("hamiltonian") is None
        small = run.target.dim <= SMALL_DIM * (10 if weigh else 1)
        if state.survey is None and small and job.evaluations_left >= 4 * MIN_BUDGET_TO_MOVE:
            state, _ = explore(job, state, job.evaluator(SEARCH_SHARE))
        points = scattered(count, run.target.dim, like)
        if len(known := _known_places(job, state, count // 2).to(like)):
            hosts = known[torch.arange(count // 2, device=like.device) % len(known)]
            points[: count // 2] = hosts * (1 + tuning.CHAIN_JITTER * points[: count // 2])
        chains = Chains.at(points, job.gradient())
    run.restart(first_moves(job), chains=chains)
    return state.at("fit")


def _known_places(job: Job, state: State, count: int) -> Tensor:
    """The record's that may have mass, then an earlier method's best draws or the user's hint."""
    run, record = job.run, state.record
    masses = record.log_masses.nan_to_num(-math.inf, neginf=-math.inf)
    heavy = ~record.weighed | (masses > masses.logsumexp(0) + math.log(MINOR_MODE))
    places = record.points[heavy][masses[heavy].argsort(descending=True, stable=True)]
    if run.state.batches:
        # Their weights are uneven, or the method would not be starting, so rank them instead.
        batch = run.population
        rows = batch.all_log_weights.topk(min(count, (len(batch) + 1) // 2)).indices
        drawn = run.ranks.gather(batch.particles, len(batch))[rows]
    elif job.hint is not None:
        drawn = job.hint.sample(count)
    else:
        return places
    return torch.cat([places[: count // 2], drawn.double()])
