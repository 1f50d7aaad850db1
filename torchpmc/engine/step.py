"""One iteration of D-kernel Population Monte Carlo."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from ..core.diagnostics import Iteration
from ..core.resampling import scheme_named
from ..core.weights import normalized
from ..dynamics.gradient import CountedGradient
from ..effects.kernel import Completed
from ..kernels import KernelMixture
from ..targets import BaseTarget
from .bookkeeping import Draws, adapt, record
from .screening import SCREENING_ROOM, without_noise, without_overflow
from .state import Plan, State, Stream


@torch.no_grad()
def step(
    state: State, target: BaseTarget, proposal: KernelMixture, plan: Plan
) -> tuple[State, Iteration]:
    """Algorithm 5.1 of Douc, Guillin, Marin and Robert (2007). Adapts `proposal` in place.

    resample    x̃ᵢ ~ Σ_j w_j δ(x_j), from the last population
    move        Kᵢ ~ α, then xᵢ ~ q_Kᵢ(x̃ᵢ, ·)
    weigh       wᵢ ∝ π(xᵢ) / Σ_d α_d q_d(x̃ᵢ, xᵢ)
    adapt       α_d ← Σᵢ wᵢ 1[Kᵢ = d], or as another rule says
    """
    dim = target.dim if state.effects is None else len(state.effects.split.columns)
    with plan.stream(state.index, Stream.MOVE):
        parents = None if proposal.is_independent else _resample(state, plan)
        points, labels, log_proposal, shares = _move(parents, proposal, dim, plan)
        state, log_target, completed = _evaluate(state, points, log_proposal, target, plan)
        draws = Draws(points, log_target, log_proposal, labels, shares, completed)
        state, iteration = record(state, draws, proposal, plan)
        state = adapt(state, draws, iteration, target, proposal, plan)
    return replace(state, index=state.index + 1), iteration


def _resample(state: State, plan: Plan) -> Tensor:
    last = state.batches[-1]
    with plan.stream(state.index, Stream.RESAMPLE, shared=True):
        indices = scheme_named(plan.resampling)(
            normalized(last.all_log_weights), plan.num_particles
        )
    return plan.ranks.fetch(last.particles, len(last), indices)


def _move(
    parents: Tensor | None, proposal: KernelMixture, dim: int, plan: Plan
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """This rank's new points, their kernels, log q, and for a rule each kernel's share of q.

    The naive weights of algorithm 3.1 take q to be the drawing kernel alone.
    """
    kernels, alpha, own = (
        proposal.batched(dim),
        proposal.alpha,
        plan.ranks.share(plan.num_particles),
    )
    moves, counts = kernels.draw(alpha, own.stop - own.start, parents)
    sizes = torch.tensor(counts, device=alpha.device)
    labels = torch.repeat_interleave(sizes, output_size=sum(counts))
    if plan.naive:
        return moves.points, labels, kernels.log_own_kernel(moves, labels), None
    shares = None if plan.adaptation is None else alpha.new_empty(len(proposal), len(labels))
    return moves.points, labels, kernels.log_mixture(alpha, moves, shares), shares


def _evaluate(
    state: State, points: Tensor, log_q: Tensor, target: BaseTarget, plan: Plan
) -> tuple[State, Tensor, Completed | None]:
    """log π at the points. If they are a model's globals, its effects are drawn first."""
    effects, counted, completed = state.effects, CountedGradient(target), None

    def log_prob(x: Tensor) -> Tensor:
        counted.count(len(x))
        return target.log_prob(x)

    if effects is None:
        heights = log_prob(points)
    else:
        limit = plan.max_evaluations / plan.ranks.size
        completed = effects.complete(counted, points, limit, learning=plan.adaptation is not None)
        points, heights = completed.points, completed.log_target
        log_q = log_q + completed.log_effects
    if not target.discrete:
        heights = without_overflow(log_prob, points, heights, log_q)
    room = plan.max_evaluations / plan.ranks.size - counted.num_evaluations
    if plan.screen and room > SCREENING_ROOM:
        heights = without_noise(log_prob, points, heights, log_q, room)
    count = counted.num_evaluations
    if plan.ranks.size > 1:
        count = int(plan.ranks.sum(torch.tensor(count, device=points.device)))
    if effects is not None and plan.adaptation is not None:
        effects = replace(effects, cost=count / plan.num_particles)
    state = replace(state, effects=effects, num_evaluations=state.num_evaluations + count)
    return state, heights, completed
