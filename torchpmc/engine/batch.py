"""One iteration's draws, and how the draws of several iterations are pooled."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..core.errors import whole_number
from ..core.ranks import Ranks
from ..kernels import KernelMixture


@dataclass(frozen=True)
class Reuse:
    """Pool the draws of the last `window` iterations under deterministic-mixture weights.

    Adaptation always reads the pool. With `estimates`, so does the result, which saves target
    evaluations at the price of a small bias: the later proposals were fitted to the earlier draws.
    """

    window: int = 5
    estimates: bool = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "window", whole_number("window", self.window))


@dataclass(frozen=True)
class Batch:
    """The draws of one iteration. All but `all_log_weights` are this rank's rows."""

    particles: Tensor
    log_target: Tensor
    log_weights: Tensor
    all_log_weights: Tensor
    proposal: KernelMixture | None = None  # as it was when it drew them
    version: int = 0  # batches drawn by the same proposal have the same version
    columns: Tensor | None = None  # the coordinates that the proposal drew, if not all
    log_effects: Tensor | None = None  # the log density with which the others were drawn
    log_laplace: Tensor | None = None  # an estimate of `log_marginal` without their noise
    _densities: dict[int, Tensor] = field(default_factory=dict, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.all_log_weights)

    @property
    def proposed(self) -> Tensor:
        """The particles as the proposal sees them."""
        return self.particles if self.columns is None else self.particles[:, self.columns]

    @property
    def log_marginal(self) -> Tensor:
        """The log of the target's density at `proposed`, or of an unbiased estimate of it."""
        return self.log_target if self.log_effects is None else self.log_target - self.log_effects

    def log_density_under(self, other: Batch) -> Tensor:
        """The log density of these particles under the proposal that drew `other`."""
        if other.version not in self._densities:
            assert other.proposal is not None
            self._densities[other.version] = other.proposal.log_prob(self.proposed)
        return self._densities[other.version]


def reweighted(batches: Sequence[Batch], ranks: Ranks) -> list[Batch]:
    """The batches with the weights π(x) / Σ_s (N_s / N) q_s(x), as if one mixture drew them all."""
    sizes: Counter[int] = Counter()
    for batch in batches:
        sizes[batch.version] += len(batch)
    if len(sizes) == 1:
        return list(batches)
    owners = {batch.version: batch for batch in batches}
    pooled = []
    for batch in batches:
        terms = [
            batch.log_density_under(owner) + math.log(sizes[version] / sizes.total())
            for version, owner in owners.items()
        ]
        logs = batch.log_marginal - torch.stack(terms).logsumexp(0)
        logs = torch.where(batch.log_weights > -math.inf, logs, -math.inf)
        pooled.append(
            replace(batch, log_weights=logs, all_log_weights=ranks.gather(logs, len(batch)))
        )
    return pooled
