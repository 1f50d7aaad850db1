"""From a run's last state to its `Result`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch

from ..core.diagnostics import Iteration, evidence_error, pareto_k, weight_statistics
from ..core.errors import UnreliableWarning, describe_point, warn
from ..core.limits import require_memory
from ..core.weights import log_total
from ..dynamics.diagnostics import chain_ess
from ..engine.bookkeeping import estimating_batches
from ..engine.state import Plan, State
from ..kernels import KernelMixture
from ..results import Result
from ..targets import BaseTarget

MAX_FAILED_MASS = 5e-4  # a twentieth of the default error of log Z


def conclude(
    state: State,
    target: BaseTarget,
    proposal: KernelMixture,
    plan: Plan,
    history: Sequence[Iteration],
    stop_reason: str,
) -> Result:
    """Gather the draws on every rank and estimate. The result is not yet checked."""
    batches, ranks = estimating_batches(state, plan), plan.ranks
    log_weights = torch.cat([batch.all_log_weights for batch in batches])
    require_memory(
        3 * len(log_weights) * target.dim * log_weights.element_size(),
        ranks.device,
        f"A result of {len(log_weights):,} particles",
        "Ask for fewer particles or a lower ESS.",
    )
    particles = torch.cat([ranks.gather(batch.particles, len(batch)) for batch in batches])
    if state.chains is None:
        ess, _, log_evidence, _ = weight_statistics(log_weights).tolist()
        bias = _reuse_bias(state, plan) / ess
        se, tail, num_chains = (
            math.hypot(evidence_error(log_weights), bias),
            pareto_k(log_weights),
            0,
        )
        # Draws come ordered by kernel; shuffled, any slice of them is a fair sample.
        order = ranks.agreed(torch.randperm(len(log_weights), device=ranks.device))
        particles, log_weights = particles[order], log_weights[order]
    else:
        log_evidence, se = history[-1].log_evidence, history[-1].log_evidence_se
        tail, num_chains = math.nan, len(state.chains.points)
        ess = chain_ess(particles.view(-1, num_chains, target.dim))
    return Result(
        particles=particles,
        log_weights=(log_weights.double() - log_total(log_weights)).to(particles.dtype),
        values=ranks.map(target.values, particles),
        log_evidence=log_evidence,
        log_evidence_se=se,
        ess=ess,
        pareto_k=tail,
        method=state.method,
        num_chains=num_chains,
        num_evaluations=state.num_evaluations,
        num_failures=state.num_failures,
        notes=state.notes,
        stop_reason=stop_reason,
        history=tuple(history),
        proposal=proposal.snapshot(),
        seed=plan.seed,
        improper_priors=tuple(target.improper_priors),
        annotations=target.annotations(),
        target=target,
    )


def warn_about(result: Result, state: State) -> None:
    """Warn of failed draws that matter, of the notes, and of a result that is not reliable."""
    if state.num_failures and (state.failed_mass > MAX_FAILED_MASS or result.reasons):
        warn(
            f"The log density was NaN or failed at {state.num_failures:,} points, such as"
            f" {describe_point(state.failed_point)}. They were given zero weight, which is"
            ' right only if the target is zero there. on_nan="raise" makes this an error.'
        )
    for note in result.notes:
        warn(note)
    if result.reasons:
        warn("The result is not reliable. " + " ".join(result.reasons), UnreliableWarning)


def _reuse_bias(state: State, plan: Plan) -> float:
    """A bound on ESS × the bias in log Z from weighing draws by proposals fitted to them.

    As in Akaike's criterion, each fitted parameter costs about 1 / ESS.
    """
    first, last = state.batches[0], state.batches[-1]
    if plan.reuse is None or not plan.reuse.estimates or first.version == last.version:
        return 0.0
    assert first.proposal is not None and last.proposal is not None
    before, dim = first.proposal.state_dict(), last.proposed.shape[1]
    refitted = sum(
        key.endswith(".loc") and not (key in before and torch.equal(before[key], tensor))
        for key, tensor in last.proposal.state_dict().items()
    )
    return len(last.proposal) - 1 + refitted * dim * (dim + 3) / 2
