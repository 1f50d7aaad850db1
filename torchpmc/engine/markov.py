"""One iteration of a population of Markov chains under a mixture of Hamiltonian kernels."""

from __future__ import annotations

import bisect
import itertools
import math
from dataclasses import replace

import torch
from torch import Tensor

from ..core.diagnostics import Iteration
from ..core.errors import PMCError, describe_point
from ..core.resampling import shuffled_indices
from ..dynamics.annealing import acceptance_ratio
from ..dynamics.diagnostics import chain_ess
from ..dynamics.gradient import CountedGradient
from ..dynamics.necks import Move, refined
from ..kernels import KernelMixture
from ..kernels.hamiltonian import Hamiltonian
from ..targets import BaseTarget
from .batch import Batch
from .bookkeeping import keep
from .state import Plan, State, Stream

SHARPNESS = 4  # α follows this power of the reward: a move half as good gets a sixteenth


def moves_of(proposal: KernelMixture) -> list[Move]:
    """The mixture's Hamiltonian kernels."""
    kernels = (each for each in proposal.kernels if isinstance(each, Hamiltonian))
    return [Move(int(each.num_steps), float(each.step_size)) for each in kernels]


def frozen_draws(state: State, plan: Plan) -> Tensor:
    """The draws that count, `[transitions, chains, dim]`; during warm-up, the latest."""
    assert state.chains is not None
    batches = state.batches[-max(1, state.num_frozen) :]
    rows = torch.cat([plan.ranks.gather(batch.particles, len(batch)) for batch in batches])
    return rows.view(-1, *state.chains.points.shape)


@torch.no_grad()
def markov_step(
    state: State, target: BaseTarget, proposal: KernelMixture, plan: Plan
) -> tuple[State, Iteration]:
    """Move every chain `plan.transitions` times, each time by a kernel drawn from α.

    With a rule this is warm-up: α, the step size and the metric adapt. Without one the draws
    count, and annealing adds to the estimate of the evidence. Every rank holds all the chains.
    """
    chains, offered, alpha = state.chains, moves_of(proposal), proposal.alpha
    assert chains is not None
    gradient = CountedGradient(target, plan.ranks)
    with plan.stream(state.index, Stream.MOVE, shared=True):
        moves = [offered[at] for at in shuffled_indices(alpha.log(), plan.transitions).tolist()]
        moves = refined(moves, chains.depth, chains.turns)
        moves, room = _within(moves, plan.max_evaluations / len(chains.points) - 1)
        if plan.adaptation is not None:
            chains, window, rewards = chains.warmed(gradient, moves, offered, room / 2)
            shares = (alpha.new_tensor(rewards).double() / max(*rewards, 1e-300)) ** SHARPNESS
            plan.adaptation.set_alpha(proposal, shares / shares.sum().clamp_min(1) + alpha / 2)
        else:
            if not state.num_frozen:
                chains = replace(chains, works=None, divergences=0, stuck=0)
            chains, window = chains.moved(gradient, moves, room)
            state = _with_failures(state, window.failures, plan)
            room = (plan.max_evaluations - gradient.num_evaluations) / len(chains.points)
            chains = (
                chains.annealed(gradient)
                if plan.anneal and chains.annealing_cost <= room
                else chains
            )
    points, levels = window.points.flatten(0, 1), window.levels.flatten()
    own, equal = plan.ranks.share(len(points)), torch.zeros_like(levels)
    evidence = (math.nan,) * 2 if chains.works is None else acceptance_ratio(*chains.works)
    iteration = Iteration(
        state.index,
        proposal.names,
        tuple(alpha.tolist()),
        len(points),
        chain_ess(window.points),
        math.nan,
        math.nan,
        *evidence,
        num_failures=len(window.failures),
    )
    state = keep(
        state, Batch(points[own], levels[own], equal[own], equal), replace(plan, reuse=None)
    )
    spent = state.num_evaluations + gradient.num_evaluations
    return replace(state, index=state.index + 1, chains=chains, num_evaluations=spent), iteration


def _with_failures(state: State, failures: Tensor, plan: Plan) -> State:
    """Count the points beside the mass at which the density was NaN, or raise."""
    if not len(failures):
        return state
    point = tuple(failures[0].tolist())
    if plan.raise_on_nan:
        raise PMCError(
            f"The log density is NaN at {describe_point(point)}, which a chain reached from the"
            ' posterior\'s mass. Mend it, or pass on_nan="warn" to give such points zero weight.'
        )
    return replace(state, num_failures=state.num_failures + len(failures), failed_point=point)


def _within(moves: list[Move], room: float) -> tuple[list[Move], float]:
    """The first moves, two at least, that fit so many gradients a chain, and what is left."""
    totals = list(itertools.accumulate(move.num_steps for move in moves))
    count = max(2, bisect.bisect(totals, room))
    return moves[:count], room - totals[count - 1]
