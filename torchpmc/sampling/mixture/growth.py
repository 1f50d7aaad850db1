"""The adaptation rule of `sample`: EM on a mixture that grows and is pruned."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...adaptation import Adaptation, MixtureEM, Population
from ...adaptation.em import flattening_power
from ...core.diagnostics import effective_sample_size
from ...kernels import KernelMixture
from ...kernels.laws import Ellipse
from .. import tuning
from .components import (
    Components,
    components_of,
    is_defensive,
    owners_of,
    scale_trils,
    set_components,
    triangular,
    usable,
)
from .mcmc_check import Report


class GrowingEM(Adaptation):
    """`MixtureEM` between adding components where the weights are large and pruning the dead.

    `label` makes the new components' names unique. The points of a `report` join the draws.
    """

    def __init__(self, label: str = "", grow: bool = False, report: Report | None = None) -> None:
        super().__init__()
        self.label, self.grow, self.report = label, grow, report

    def update(self, proposal: KernelMixture, population: Population) -> list[str]:
        dim = population.particles.shape[1]
        wanted = min(tuning.EM_ESS_PER_DIM * (dim + 3), len(population.all_log_weights) / 5)
        # In many dimensions another component costs more in noise than it can gain.
        grow = self.grow and (dim <= 40 or population.ess > 2 * dim**2)
        if self.grow:
            population = _clipped(population)
        population = _thinned(
            population, flattening_power(population, wanted)[0], self.report if grow else None
        )
        if grow:
            self._add(proposal, population)
        defensive = [name for name in proposal.names if is_defensive(name)]
        floor = dict.fromkeys(defensive, tuning.DEFENSIVE_SHARE / 2 / max(1, len(defensive)))
        rule = MixtureEM(fixed=defensive, floor=floor, min_ess=0, steps=tuning.EM_STEPS)
        rule.update(proposal, population)
        parts = _pruned(components_of(proposal, dim))
        set_components(proposal, _with_defensive(_spread_out(parts, dim) if grow else parts))
        return []

    def _add(self, proposal: KernelMixture, population: Population) -> None:
        """Put components at draws that add most to the variance, shaped like their owners."""
        dim = population.particles.shape[1]
        parts = components_of(proposal, dim)
        fitted = [name for name in parts if not is_defensive(name)]
        added = [name for name in fitted if name.startswith("added")]
        supported = 2 + population.ess / (10 + dim * (dim + 3) / 4)
        count = int(
            min(max(1, supported - len(fitted)), 3 + len(fitted) // 2, tuning.MAX_ADDED / 3)
        )
        if (surplus := len(added) + count - tuning.MAX_ADDED) > 0:
            count -= max(0, surplus - 3)
            for name in added[: min(surplus, 3)]:  # the oldest make room
                del parts[name]
        centres = _heavy_draws(proposal, population, count)
        trils = scale_trils(proposal, dim)[owners_of(proposal, centres)]
        for index, (centre, tril) in enumerate(zip(centres, trils, strict=True)):
            ellipse = Ellipse(centre, tuning.ADDED_WIDTH * tril, centre.new_tensor(_df_limit(dim)))
            parts[f"added{self.label}_{index}"] = (
                ellipse,
                tuning.ADDED_SHARE / (len(fitted) + count),
            )
        set_components(proposal, parts)

    def __repr__(self) -> str:
        return "GrowingEM()"


def _heavy_draws(proposal: KernelMixture, population: Population, count: int) -> Tensor:
    """Draws chosen without replacement in proportion to weight × π / q, from all ranks."""
    points, ranks = population.particles, population.ranks
    logs = population.log_weights + population.log_target - proposal.log_prob(points)
    keys = (logs - torch.empty_like(logs).exponential_().log()).nan_to_num(-math.inf)
    top = keys.topk(min(count, len(keys))).indices
    offers = keys.new_full((count, 1 + points.shape[1]), -math.inf)
    offers[: len(top)] = torch.cat([keys[top, None], points[top]], 1)
    offers = ranks.gather(offers, count * ranks.size)
    offers = offers[offers[:, 0].topk(count).indices]
    return offers[offers[:, 0] > -math.inf, 1:].to(points)


def _df_limit(dim: int) -> float:
    return max(tuning.MAX_FITTED_DF, dim / 2)


def _spread_out(parts: Components, dim: int) -> Components:
    """Lean toward the fringe, which a fit to draws that never got there would leave unexplored."""
    fitted = {name: part for name, part in parts.items() if not is_defensive(name)}
    total = sum(weight for _, weight in fitted.values())
    scale = total / sum(weight**tuning.FRINGE_POWER for _, weight in fitted.values())
    for name, (ellipse, weight) in fitted.items():
        assert ellipse.df is not None
        parts[name] = (
            ellipse._replace(df=ellipse.df.clamp_max(_df_limit(dim))),
            scale * weight**tuning.FRINGE_POWER,
        )
    return parts


def _pruned(parts: Components) -> Components:
    heaviest = max(weight for name, (_, weight) in parts.items() if not is_defensive(name))
    return {
        name: part
        for name, part in parts.items()
        if is_defensive(name) or part[1] >= tuning.DEAD_SHARE * heaviest
    }


def _with_defensive(parts: Components) -> Components:
    """Refit the defensive component that spans the whole mixture."""
    ellipses, shares = zip(*(p for name, p in parts.items() if not is_defensive(name)), strict=True)
    locs = torch.stack([ellipse.loc for ellipse in ellipses])
    trils = torch.stack([ellipse.scale_tril for ellipse in ellipses])
    weights = locs.new_tensor(shares) + 1e-30
    weights /= weights.sum()
    mean = weights @ locs
    # The columns of this frame add up to the mixture's covariance without ever squaring it.
    frame = torch.cat([trils, (locs - mean)[..., None]], 2) * weights.sqrt()[:, None, None]
    tril = tuning.DEFENSIVE_WIDTH * triangular(frame.transpose(0, 1).flatten(1).double()).to(locs)
    if usable(tril):
        parts["defensive"] = (
            Ellipse(mean, tril, mean.new_tensor(tuning.DEFENSIVE_DF)),
            tuning.DEFENSIVE_SHARE / 2,
        )
    return parts


def _clipped(population: Population) -> Population:
    """Level the few largest weights, so that no component is fitted to one lucky draw."""
    logs = population.all_log_weights
    ceiling = logs.topk(
        min(tuning.CLIPPED_WEIGHTS, 1 + int((logs > -math.inf).sum()) // 50)
    ).values[-1]
    logs, own = logs.clamp_max(ceiling), population.log_weights.clamp_max(ceiling)
    ess = effective_sample_size(logs)
    return replace(population, log_weights=own, all_log_weights=logs, ess=ess)


def _thinned(population: Population, power: float, report: Report | None) -> Population:
    """Flatten the weights, then drop light draws at random without bias: EM costs by the draw."""
    weights, ranks = population.weights(power), population.ranks
    points, heights = population.particles, population.log_target
    chance = (weights * max(tuning.EM_POINTS, 3 * points.shape[1] ** 2)).clamp_max(1)
    kept = torch.rand_like(chance) < chance
    points, heights, weights = points[kept], heights[kept], weights[kept] / chance[kept]
    if report is not None:
        own = ranks.share(len(report.points))
        each = weights.new_full((own.stop - own.start,), tuning.CHAIN_SHARE / len(report.points))
        points = torch.cat([points, report.points[own]])
        heights, weights = torch.cat([heights, report.heights[own]]), torch.cat([weights, each])
    total, squares = ranks.sum(torch.stack([weights.sum(), weights.square().sum()]))
    ess = float(total**2 / squares)
    return Population(
        points, weights.log(), heights, total.log()[None], ess, population.target, ranks
    )
