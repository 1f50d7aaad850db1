"""From a run's last state to its `Result`."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import torch

from ..core.diagnostics import pareto_k, weight_statistics
from ..core.limits import require_memory
from ..core.weights import log_total
from ..engine.batch import Batch, reweighted
from ..results import Result
from .checks import reasons_for_doubt

if TYPE_CHECKING:
    from .run import Run


def estimating_batches(run: Run) -> list[Batch]:
    """The draws behind the estimates: the pool, the frozen proposal's, or the last ones."""
    state, reuse = run.state, run.plan.reuse
    if reuse is not None and reuse.estimates:
        return reweighted(state.batches, run.ranks)
    return list(state.batches[-max(1, state.num_frozen) :])


@torch.no_grad()
def conclude(run: Run) -> Result:
    """Gather the draws on every rank, estimate and check."""
    batches, ranks = estimating_batches(run), run.ranks
    log_weights = torch.cat([batch.all_log_weights for batch in batches])
    require_memory(
        3 * len(log_weights) * run.target.dim * log_weights.element_size(),
        ranks.device,
        f"A result of {len(log_weights):,} particles",
        "Ask for fewer particles or a lower ESS.",
    )
    particles = torch.cat([ranks.gather(batch.particles, len(batch)) for batch in batches])
    ess, _, log_evidence, log_evidence_se = weight_statistics(log_weights).tolist()
    with run.plan.stream(run.state.index, 3, shared=True):
        # Draws come ordered by kernel; shuffled, any slice of them is a fair sample.
        order = torch.randperm(len(log_weights), device=ranks.device)
        particles, log_weights = particles[order], log_weights[order]
        result = Result(
            particles=particles,
            log_weights=(log_weights.double() - log_total(log_weights)).to(particles.dtype),
            values=ranks.map(run.target.values, particles),
            log_evidence=log_evidence,
            log_evidence_se=math.hypot(log_evidence_se, _reuse_bias(run, ess)),
            ess=ess,
            pareto_k=pareto_k(log_weights),
            num_evaluations=run.num_evaluations,
            num_failures=run.state.num_failures,
            reasons=(),
            notes=run.state.notes,
            stop_reason=run.stop_reason or "running",
            history=tuple(run.history),
            proposal=run.proposal.snapshot(),
            seed=run.plan.seed,
            improper_priors=tuple(run.target.improper_priors),
            annotations=run.target.annotations(),
            target=run.target,
        )
        reasons = [doubt for callback in run.callbacks for doubt in callback.doubts(run, result)]
        reasons += reasons_for_doubt(run, result)
    return replace(result, reasons=tuple(reasons))


def _reuse_bias(run: Run, ess: float) -> float:
    """A bound on the bias in log Z from weighing draws by proposals that were fitted to them.

    As in Akaike's criterion, each fitted parameter costs about 1 / ESS.
    """
    reuse, batches = run.plan.reuse, run.state.batches
    first, last = batches[0].proposal, batches[-1].proposal
    if reuse is None or not reuse.estimates or batches[0].version == batches[-1].version:
        return 0.0
    assert first is not None and last is not None
    before, dim = first.state_dict(), run.target.dim
    refitted = sum(
        key.endswith(".loc") and not (key in before and torch.equal(before[key], tensor))
        for key, tensor in last.state_dict().items()
    )
    return (len(last) - 1 + refitted * dim * (dim + 3) / 2) / ess
