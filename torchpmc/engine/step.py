"""The PMC step: resample, move, weigh, adapt (sections 3.1 and 5.1 of the paper)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..adaptation import Adaptation, Population
from ..core.diagnostics import Iteration, effective_sample_size, weight_statistics
from ..core.errors import PMCError
from ..core.randomness import seeded
from ..core.ranks import Ranks
from ..core.resampling import scheme_named
from ..core.weights import normalized
from ..kernels import KernelMixture
from ..targets import BaseTarget
from .batch import Batch, Reuse, joined, reweighted


@dataclass(frozen=True)
class Plan:
    """How to take the next step. With no `adaptation` the proposal is frozen."""

    num_particles: int
    adaptation: Adaptation | None
    seed: int
    ranks: Ranks
    naive: bool = False
    resampling: str = "systematic"
    reuse: Reuse | None = None
    raise_on_nan: bool = False

    def stream(self, *key: int, shared: bool = False) -> AbstractContextManager[None]:
        """A random stream of this rank's own, or one that is the same on every rank."""
        owner = 0 if shared else self.ranks.rank + 1
        return seeded(self.seed, owner, *key, device=self.ranks.device)


@dataclass(frozen=True)
class State:
    """What one step hands to the next."""

    index: int = 0
    batches: tuple[Batch, ...] = ()
    num_frozen: int = 0  # how many of the last batches come from one frozen proposal
    num_evaluations: int = 0
    num_failures: int = 0
    failed_point: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()


@torch.no_grad()
def step(
    state: State, target: BaseTarget, proposal: KernelMixture, plan: Plan
) -> tuple[State, Iteration]:
    """Draw and weigh one population, then adapt `proposal` in place."""
    ranks, total, alpha = plan.ranks, plan.num_particles, proposal.alpha
    kernels = proposal.batched(target.dim)
    own = ranks.share(total)
    with plan.stream(state.index, 0):
        parents = None if proposal.is_independent else _parents(state, plan)
        moves, counts = kernels.draw(alpha, own.stop - own.start, parents)
        labels = _labels(counts, alpha.device)
        shares = None
        if plan.naive:
            log_proposal = kernels.log_own_kernel(moves, labels)
        else:
            if plan.adaptation is not None:
                shares = alpha.new_empty(len(proposal), len(labels))
            log_proposal = kernels.log_mixture(alpha, moves, shares)
        particles = moves.points
        del moves, parents  # a large population's steps need not outlive their densities
        log_target = target.log_prob(particles)
        log_proposal = _believable(log_proposal, target.dim)
        everyone = ranks.gather(log_target - log_proposal, total)

        all_log_weights = everyone.nan_to_num(-math.inf, math.inf, -math.inf)
        trouble = torch.stack([everyone.isnan().sum().double(), all_log_weights.max().double()])
        readings = torch.cat([weight_statistics(all_log_weights), trouble]).tolist()  # one wait
        ess, kl, log_evidence, log_evidence_se, failures, largest = readings
        state = replace(state, num_evaluations=state.num_evaluations + total)
        if failures or not math.isfinite(largest):
            state = _record_trouble(state, plan, particles, everyone)
            # An overflowed draw has no weight, but zero times infinity would spoil every sum.
            particles = particles.where(log_proposal.isfinite()[:, None], 0.0)
            shares = None if shares is None else shares.nan_to_num_(0.0)

        continues = plan.adaptation is None and state.num_frozen > 0
        version = state.batches[-1].version if continues else state.index
        drawn_by = proposal.snapshot() if plan.reuse else None
        batch = Batch(
            particles, log_target, all_log_weights[own], all_log_weights, drawn_by, version
        )
        state = _with_batch(state, batch, plan)
        info = Iteration(
            index=state.index,
            kernel_names=proposal.names,
            kernel_weights=tuple(alpha.tolist()),
            num_particles=total,
            ess=ess,
            perplexity=math.exp(-kl),
            kl=kl,
            log_evidence=log_evidence,
            log_evidence_se=log_evidence_se,
            num_failures=int(failures),
        )
        notes: Sequence[str] = ()
        if plan.adaptation is not None:
            if plan.reuse and len(state.batches) > 1:
                population = pooled_population(state, target, plan)
            else:
                population = _population(batch, ess, target, ranks, labels, shares)
            notes = plan.adaptation.update(proposal, population)
    notes = tuple(dict.fromkeys((*state.notes, *notes)))
    return replace(state, index=state.index + 1, notes=notes), info


def pooled_population(state: State, target: BaseTarget, plan: Plan) -> Population:
    """The draws that `state` holds, as one population."""
    pool = joined(reweighted(state.batches, plan.ranks))
    return _population(pool, effective_sample_size(pool.all_log_weights), target, plan.ranks)


def _population(
    batch: Batch,
    ess: float,
    target: BaseTarget,
    ranks: Ranks,
    labels: Tensor | None = None,
    shares: Tensor | None = None,
) -> Population:
    rows = (batch.particles, batch.log_weights, batch.log_target, batch.all_log_weights)
    return Population(*rows, ess, target, ranks, labels, shares)


def _parents(state: State, plan: Plan) -> Tensor:
    last = state.batches[-1]
    with plan.stream(state.index, 1, shared=True):
        scheme = scheme_named(plan.resampling)
        indices = scheme(normalized(last.all_log_weights), plan.num_particles)
    return plan.ranks.fetch(last.particles, len(last), indices)


def _labels(counts: list[int], device: torch.device) -> Tensor:
    sizes = torch.tensor(counts, device=device)
    return torch.repeat_interleave(sizes, output_size=sum(counts))


def _believable(log_proposal: Tensor, dim: int) -> Tensor:
    """NaN where a draw's density is so low that its own kernel must have overflowed.

    Spread over all the numbers that the dtype can hold, such densities add up to under e⁻⁵⁰.
    """
    lowest = -50 - dim * (1 + math.log(torch.finfo(log_proposal.dtype).max))
    return log_proposal.where(log_proposal > lowest, math.nan)


def _with_batch(state: State, batch: Batch, plan: Plan) -> State:
    num_frozen = 0 if plan.adaptation is not None else state.num_frozen + 1
    # Frozen batches count as one place in the window, as one proposal drew them all.
    batches = (*state.batches, batch)
    if plan.reuse is None:
        return replace(state, batches=batches[-max(1, num_frozen) :], num_frozen=num_frozen)
    versions = sorted({each.version for each in batches})[-plan.reuse.window :]
    kept = tuple(each for each in batches if each.version in versions)
    return replace(state, batches=kept, num_frozen=num_frozen)


def _record_trouble(state: State, plan: Plan, particles: Tensor, log_weights: Tensor) -> State:
    """Count the failed particles, or raise if the weights cannot be used."""

    def example(flags: Tensor) -> tuple[float, ...]:
        first = plan.ranks.share(len(flags))
        chosen = (flags & (flags.cumsum(0) == 1))[first]
        return tuple(plan.ranks.sum(particles[chosen].sum(0)).tolist())

    failed, count = log_weights.isnan(), len(log_weights)
    if (infinite := log_weights == math.inf).any():
        raise PMCError(
            f"The log density is +inf at {describe_point(example(infinite))}. Keep it finite, for"
            " instance by declaring the parameter's support."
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


def describe_point(point: Sequence[float]) -> str:
    """A point of the unconstrained space, short enough for a message."""
    shown = ", ".join(f"{number:.6g}" for number in point[:12])
    return f"the unconstrained point [{shown}{', ...' if len(point) > 12 else ''}]"
