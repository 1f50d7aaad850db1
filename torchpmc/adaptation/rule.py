"""What an adaptation rule is given, and what it must do."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.ranks import Ranks
from ..core.weights import exp_, log_total
from ..kernels import KernelMixture
from ..kernels.blocks import Moves
from ..targets import BaseTarget

Floor = float | Mapping[str, float]


@dataclass(frozen=True)
class Population:
    """Weighted draws. `particles` and `log_weights` are this rank's rows."""

    particles: Tensor
    log_weights: Tensor
    log_target: Tensor
    all_log_weights: Tensor  # of every rank, in no fixed order
    ess: float
    target: BaseTarget
    ranks: Ranks
    labels: Tensor | None = None  # the kernel that drew each row; None for pooled draws
    shares: Tensor | None = None  # responsibilities, where the step has them already

    def weights(self, power: float = 1.0) -> Tensor:
        """This rank's weights to a power, in float64, summing to one over all ranks."""
        total = log_total(self.all_log_weights.double() * power)
        return exp_(self.log_weights.double() * power - total)

    def fresh_weights(self, proposal: KernelMixture) -> Tensor:
        """The weights, up to a constant, that the rows would have if `proposal` had drawn them."""
        if self.shares is not None:
            return self.weights()
        logs = self.log_target.double() - proposal.log_prob(self.particles)
        return exp_(
            logs.sub_(log_total(self.all_log_weights)).nan_to_num_(-math.inf).clamp_max_(50)
        )

    def responsibilities(self, proposal: KernelMixture) -> Tensor:
        """α_d q_d / Σ α_j q_j for every kernel and row, as `[D, n]`."""
        if self.shares is not None:
            return self.shares
        shares = self.particles.new_empty(len(proposal), len(self.particles))
        kernels = proposal.batched(self.particles.shape[1])
        kernels.log_mixture(proposal.alpha, Moves(self.particles), shares)
        return shares

    def kernel_sums(self, shares: Tensor, weights: Tensor) -> Tensor:
        """Σ weights × shares for each kernel, over all ranks."""
        return self.ranks.sum(shares.double() @ weights)


class Adaptation:
    """The base of the rules. `floor` is the least α of every kernel, or of the named ones.

    A rule takes weighted sums of its own rows and adds them with `population.ranks.sum`, so that
    every rank makes the same update. It gives the proposal new tensors and never writes into the
    old ones, which snapshots share.
    """

    def __init__(self, floor: Floor = 0.0) -> None:
        floors = floor.values() if isinstance(floor, Mapping) else [floor]
        if not all(isinstance(each, (int, float)) and 0 <= each < 1 for each in floors):
            raise PMCError(f"floor must be at least 0 and below 1, not {floor!r}.")
        self.floor = floor

    def check(self, proposal: KernelMixture, dim: int, naive: bool, pooled: bool) -> None:
        """Refuse a set-up that the rule cannot serve, before any work is done."""
        if isinstance(self.floor, Mapping):
            require_names("floor", self.floor, proposal)
        if (total := sum(self._floors(proposal))) > 1:
            raise PMCError(
                f"The floors of the {len(proposal)} kernels add up to {total:g}. Lower `floor` so"
                " that they add up to at most 1."
            )

    def update(self, proposal: KernelMixture, population: Population) -> list[str]:
        """Adapt `proposal` in place. Returns a note for each repair that was needed."""
        raise NotImplementedError

    def set_alpha(self, proposal: KernelMixture, sums: Tensor) -> None:
        """Set the α that maximises Σ sums × log α above the floors: max(floor, c × sums)."""
        sums = torch.where(sums.sum() > 0, sums, proposal.alpha.double())
        alpha = sums / sums.sum()
        if any(given := self._floors(proposal)):
            floors = sums.new_tensor(given)
            # The floored kernels are a prefix in this order, and the right c is the smallest.
            order = (alpha / floors).nan_to_num(nan=math.inf).argsort()
            floored = floors[order].cumsum(0) - floors[order]
            free = alpha[order].flip(0).cumsum(0).flip(0)
            factor = ((1 - floored) / free).nan_to_num(nan=math.inf).min()
            alpha = torch.maximum(floors, factor * alpha)
        proposal.alpha = alpha.to(proposal.alpha.dtype)

    def _floors(self, proposal: KernelMixture) -> list[float]:
        if isinstance(self.floor, Mapping):
            return [self.floor.get(name, 0.0) for name in proposal.names]
        return [self.floor] * len(proposal)

    def __repr__(self) -> str:
        options = (f"{key}={value!r}" for key, value in vars(self).items() if not callable(value))
        return f"{type(self).__name__}({', '.join(options)})"


def require_names(option: str, names: Mapping | tuple[str, ...], proposal: KernelMixture) -> None:
    """Refuse an option that names a kernel which does not exist."""
    for name in names:
        if name not in proposal.names:
            raise PMCError(f"{option} names {name!r}, but the kernels are {list(proposal.names)}.")


def require_rao_blackwell(rule: Adaptation, naive: bool) -> None:
    """Refuse naive weights, under which no kernel is better than another."""
    if naive:
        raise PMCError(f'{type(rule).__name__} needs weighting="rao_blackwell", not "naive".')
