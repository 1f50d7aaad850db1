"""What stands beside the algorithm: counting failed draws, and pooling those of several steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..adaptation import Population
from ..core.diagnostics import Iteration, effective_sample_size, weight_statistics
from ..core.errors import PMCError, describe_point
from ..effects.kernel import Completed
from ..kernels import KernelMixture
from ..targets import BaseTarget
from .batch import Batch, reweighted
from .screening import failed_mass
from .state import Plan, State

BULK_DEPTH = 6.0  # plus the dimension: how far below its top the log density lies in the bulk


class Draws(NamedTuple):
    """This rank's fresh draws."""

    points: Tensor
    log_target: Tensor
    log_proposal: Tensor
    labels: Tensor  # the kernel that drew each
    shares: Tensor | None  # each kernel's share of the proposal's density, `[D, n]`
    completed: Completed | None = None  # the effects that were drawn given the points


def record(
    state: State, draws: Draws, proposal: KernelMixture, plan: Plan
) -> tuple[State, Iteration]:
    """Gather the weights of all ranks, give failed draws none, and keep the batch."""
    total = plan.num_particles
    log_proposal = _believable(draws.log_proposal, draws.points.shape[1])
    completed, whole = draws.completed, draws.points
    if completed is not None:
        log_proposal, whole = log_proposal + completed.log_effects, completed.points
    everyone = plan.ranks.gather(draws.log_target - log_proposal, total)
    log_weights = everyone.nan_to_num(-math.inf, math.inf, -math.inf)
    trouble = torch.stack([everyone.isnan().sum().double(), log_weights.max().double()])
    readings = torch.cat([weight_statistics(log_weights), trouble]).tolist()  # one wait for a GPU
    ess, kl, log_evidence, log_evidence_se, failures, largest = readings
    if not state.num_frozen and not (plan.reuse and plan.reuse.estimates):
        state = replace(state, failed_mass=0.0)
    if failures or not math.isfinite(largest):
        state = _count_failures(state, plan, whole, everyone)
        lost = failed_mass(everyone, plan.ranks.gather(draws.log_proposal, total))
        state = replace(state, failed_mass=max(state.failed_mass, lost))
        # An overflowed draw has no weight, but zero times infinity would spoil every sum.
        whole = whole.where(log_proposal.isfinite()[:, None], 0.0)
        if draws.shares is not None:
            draws.shares.nan_to_num_(0.0)
    own, drawn_by = plan.ranks.share(total), proposal.snapshot() if plan.reuse else None
    batch = Batch(whole, draws.log_target, log_weights[own], log_weights, drawn_by)
    if completed is not None and state.effects is not None:
        columns, log_effects = state.effects.split.columns, completed.log_effects
        batch = replace(
            batch, columns=columns, log_effects=log_effects, log_laplace=completed.log_mass
        )
    iteration = Iteration(
        index=state.index,
        kernel_names=proposal.names,
        kernel_weights=tuple(proposal.alpha.tolist()),
        num_particles=total,
        ess=ess,
        perplexity=math.exp(-kl),
        kl=kl,
        log_evidence=log_evidence,
        log_evidence_se=log_evidence_se,
        num_failures=int(failures),
    )
    return keep(state, batch, plan), iteration


def keep(state: State, batch: Batch, plan: Plan) -> State:
    """Add a batch, and let go of those that no estimate or rule will read again."""
    frozen = plan.adaptation is None
    version = state.batches[-1].version if frozen and state.num_frozen else state.index
    batches = (*state.batches, replace(batch, version=version))
    num_frozen = state.num_frozen + 1 if frozen else 0
    if plan.reuse is None:
        return replace(state, batches=batches[-max(1, num_frozen) :], num_frozen=num_frozen)
    # Frozen batches take one place in the window, as one proposal drew them all.
    versions = sorted({each.version for each in batches})[-plan.reuse.window :]
    kept = tuple(each for each in batches if each.version in versions)
    return replace(state, batches=kept, num_frozen=num_frozen)


def adapt(
    state: State,
    draws: Draws,
    iteration: Iteration,
    target: BaseTarget,
    proposal: KernelMixture,
    plan: Plan,
) -> State:
    """Give the plan's rule the fresh draws, or the pool if draws are reused."""
    if plan.adaptation is None:
        return state
    if len(state.batches) > 1:
        population = pooled_population(state, target, plan)
    else:
        population = _population(state.batches[-1:], target, plan, iteration.ess)
        population = replace(population, labels=draws.labels, shares=draws.shares)
    notes = plan.adaptation.update(proposal, population)
    if state.effects is not None and draws.completed is not None:
        heights = plan.ranks.gather(draws.completed.log_mass, plan.num_particles)
        floor = float(heights.max()) - BULK_DEPTH - draws.points.shape[1]
        state = replace(state, effects=state.effects.adapted(draws.completed, floor, plan.ranks))
    return replace(state, notes=tuple(dict.fromkeys((*state.notes, *notes))))


def pooled_population(state: State, target: BaseTarget, plan: Plan) -> Population:
    """The draws that `state` holds, as one population."""
    return _population(reweighted(state.batches, plan.ranks), target, plan)


def estimating_batches(state: State, plan: Plan) -> list[Batch]:
    """The draws behind the estimates: the pool, the frozen proposal's, or the last ones."""
    if plan.reuse is not None and plan.reuse.estimates and state.chains is None:
        return reweighted(state.batches, plan.ranks)
    return list(state.batches[-max(1, state.num_frozen) :])


def _population(
    batches: Sequence[Batch], target: BaseTarget, plan: Plan, ess: float | None = None
) -> Population:
    parts = [(b.proposed, b.log_weights, b.log_marginal, b.all_log_weights) for b in batches]
    points, logs, heights, everyone = (
        map(torch.cat, zip(*parts, strict=True)) if parts[1:] else parts[0]
    )
    ess = effective_sample_size(everyone) if ess is None else ess
    return Population(points, logs, heights, everyone, ess, target, plan.ranks)


def _believable(log_proposal: Tensor, dim: int) -> Tensor:
    """NaN where a draw's density is so low that its own kernel must have overflowed.

    Spread over all the numbers that the dtype can hold, such densities add up to under e⁻⁵⁰.
    """
    lowest = -50 - dim * (1 + math.log(torch.finfo(log_proposal.dtype).max))
    return log_proposal.where(log_proposal > lowest, math.nan)


def _count_failures(state: State, plan: Plan, particles: Tensor, log_weights: Tensor) -> State:
    """Count the failed particles, or raise if the weights cannot be used."""

    def example(flags: Tensor) -> tuple[float, ...]:
        first = plan.ranks.share(len(flags))
        chosen = (flags & (flags.cumsum(0) == 1))[first]
        return tuple(plan.ranks.sum(particles[chosen].sum(0)).tolist())

    failed, count = log_weights.isnan(), len(log_weights)
    if (infinite := log_weights == math.inf).any():
        raise PMCError(
            f"The log density is +inf at {describe_point(example(infinite))}. Declare the"
            " parameter's support if it ends there. If a normaliser such as 1 - cdf underflows,"
            " compute its logarithm directly, as torch.special.log_ndtr does."
        )
    failures, point = int(failed.sum()), example(failed)
    if failures and plan.raise_on_nan:
        raise PMCError(
            f"The log density is NaN at {failures} of {count} points, such as"
            f' {describe_point(point)}. Mend it, or pass on_nan="warn" to give them zero weight.'
        )
    if not (log_weights > -math.inf).any():
        raise PMCError(
            f"All {count} particles have zero weight: the log density is -inf at"
            f" {count - failures} and NaN at {failures} of them, so no draw hit the region where"
            " the target is positive. Start there with `initial`, or use wider kernels or more"
            " particles."
        )
    return replace(state, num_failures=state.num_failures + failures, failed_point=point)
