"""The adaptation rule of `sample`: EM on a mixture that grows and is pruned."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..adaptation import Adaptation, MixtureEM, Population
from ..adaptation.em import flattening_power
from ..core.diagnostics import effective_sample_size
from ..kernels import KernelMixture
from ..kernels.laws import Ellipse
from .components import (
    DEFENSIVE_DF,
    DEFENSIVE_SHARE,
    Components,
    components_of,
    is_guard,
    kin_of,
    scale_trils,
    set_components,
    triangular,
    usable,
)
from .scouts import Report

MAX_ADDED = 32
EM_POINTS = 8000
EM_STEPS = 2
SCOUT_SHARE = 0.07
FRINGE_POWER = 0.5
DF_LIMIT = 8.0


class GrowingEM(Adaptation):
    """`MixtureEM` between adding components where the weights are large and pruning the dead.

    `label` makes the new components' names unique. The points of a `report` join the draws.
    """

    def __init__(self, label: str = "", grow: bool = False, report: Report | None = None) -> None:
        super().__init__()
        self.label, self.grow, self.report = label, grow, report

    def update(self, proposal: KernelMixture, population: Population) -> list[str]:
        dim = population.particles.shape[1]
        wanted = min(20 * (dim + 3), len(population.all_log_weights) / 5)
        # In many dimensions another component costs more in noise than it can gain.
        grow = self.grow and (dim <= 40 or population.ess > 2 * dim**2)
        if self.grow:
            population = _clipped(population)
        population = _thinned(
            population, flattening_power(population, wanted)[0], self.report if grow else None
        )
        if grow:
            self._add(proposal, population)
        guards = [name for name in proposal.names if is_guard(name)]
        floor = dict.fromkeys(guards, DEFENSIVE_SHARE / 2 / max(1, len(guards)))
        rule = MixtureEM(fixed=guards, floor=floor, min_ess=0, steps=EM_STEPS)
        rule.update(proposal, population)
        parts = _pruned(components_of(proposal, dim))
        set_components(proposal, _guarded(_emboldened(parts, dim) if grow else parts))
        return []

    def _add(self, proposal: KernelMixture, population: Population) -> None:
        """Put components at draws chosen by their part in the variance, shaped like their kin."""
        dim = population.particles.shape[1]
        parts = components_of(proposal, dim)
        fitted = [name for name in parts if not is_guard(name)]
        added = [name for name in fitted if name.startswith("added")]
        supported = 2 + population.ess / (10 + dim * (dim + 3) / 4)
        count = int(min(max(1, supported - len(fitted)), 3 + len(fitted) // 2, MAX_ADDED / 3))
        if (surplus := len(added) + count - MAX_ADDED) > 0:
            count -= max(0, surplus - 3)
            for name in _least_useful(proposal, population, added, min(surplus, 3)):
                del parts[name]
        centres = _heavy_draws(proposal, population, count)
        trils = scale_trils(proposal, dim)[kin_of(proposal, centres)]
        for index, (centre, tril) in enumerate(zip(centres, trils, strict=True)):
            ellipse = Ellipse(centre, 0.8 * tril, centre.new_tensor(_df_limit(dim)))
            parts[f"added{self.label}_{index}"] = ellipse, 0.3 / (len(fitted) + count)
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


def _least_useful(
    proposal: KernelMixture, population: Population, names: list[str], count: int
) -> list[str]:
    """The components whose draws the others would best stand in for."""
    shares = population.responsibilities(proposal)
    loss = population.kernel_sums(1 / (1.001 - shares) - 1 - shares, population.weights())
    by_name = dict(zip(proposal.names, loss.tolist(), strict=True))
    return sorted(names, key=by_name.__getitem__)[:count]


def _df_limit(dim: int) -> float:
    return max(DF_LIMIT, dim / 2)


def _emboldened(parts: Components, dim: int) -> Components:
    """Lean toward the fringe, which a fit to draws that never got there would leave unexplored."""
    fitted = {name: part for name, part in parts.items() if not is_guard(name)}
    total = sum(weight for _, weight in fitted.values())
    scale = total / sum(weight**FRINGE_POWER for _, weight in fitted.values())
    for name, (ellipse, weight) in fitted.items():
        assert ellipse.df is not None
        parts[name] = (
            ellipse._replace(df=ellipse.df.clamp_max(_df_limit(dim))),
            scale * weight**FRINGE_POWER,
        )
    return parts


def _pruned(parts: Components) -> Components:
    heaviest = max(weight for name, (_, weight) in parts.items() if not is_guard(name))
    return {
        name: part for name, part in parts.items() if is_guard(name) or part[1] >= 1e-4 * heaviest
    }


def _guarded(parts: Components) -> Components:
    """Refit the guard that spans the whole mixture."""
    ellipses, shares = zip(*(p for name, p in parts.items() if not is_guard(name)), strict=True)
    locs = torch.stack([ellipse.loc for ellipse in ellipses])
    trils = torch.stack([ellipse.scale_tril for ellipse in ellipses])
    weights = locs.new_tensor(shares) + 1e-30
    weights /= weights.sum()
    mean = weights @ locs
    # The columns of this frame add up to the mixture's covariance without ever squaring it.
    frame = torch.cat([trils, (locs - mean)[..., None]], 2) * weights.sqrt()[:, None, None]
    tril = 1.3 * triangular(frame.transpose(0, 1).flatten(1).double()).to(locs)
    if usable(tril):
        parts["guard"] = Ellipse(mean, tril, mean.new_tensor(DEFENSIVE_DF)), DEFENSIVE_SHARE / 2
    return parts


def _clipped(population: Population) -> Population:
    """Level the few largest weights, so that no component is fitted to one lucky draw."""
    logs = population.all_log_weights
    ceiling = logs.topk(min(20, 1 + int((logs > -math.inf).sum()) // 50)).values[-1]
    logs, own = logs.clamp_max(ceiling), population.log_weights.clamp_max(ceiling)
    ess = effective_sample_size(logs)
    return replace(population, log_weights=own, all_log_weights=logs, ess=ess)


def _thinned(population: Population, power: float, report: Report | None) -> Population:
    """Flatten the weights, then drop light draws at random without bias: EM costs by the draw."""
    weights, ranks = population.weights(power), population.ranks
    points, heights = population.particles, population.log_target
    chance = (weights * max(EM_POINTS, 3 * points.shape[1] ** 2)).clamp_max(1)
    kept = torch.rand_like(chance) < chance
    points, heights, weights = points[kept], heights[kept], weights[kept] / chance[kept]
    if report is not None:
        own = ranks.share(len(report.points))
        each = weights.new_full((own.stop - own.start,), SCOUT_SHARE / len(report.points))
        points = torch.cat([points, report.points[own]])
        heights, weights = torch.cat([heights, report.heights[own]]), torch.cat([weights, each])
    total, squares = ranks.sum(torch.stack([weights.sum(), weights.square().sum()]))
    ess = float(total**2 / squares)
    return Population(
        points, weights.log(), heights, total.log()[None], ess, population.target, ranks
    )
