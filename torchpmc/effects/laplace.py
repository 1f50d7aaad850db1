"""Laplace's normal for the effects u given the globals θ, by Newton's method."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.gradient import CountedGradient
from .split import Split
from .structure import Factor

MAX_NEWTON_STEPS = 15  # from a prediction; a draw that needs more is far out in a tail
BACKTRACK = 0.25  # of a Newton step that lost height
POLISH_FROM = 4  # colours: from here on, one more gradient is cheap beside the Hessian
CHUNK_NUMBERS = 2**21  # in the probes for one batch of Hessians


class Normal(NamedTuple):
    """For each θ, the normal u = mean + scales · R⁻ᵀ z."""

    mean: Tensor
    factor: Factor
    log_volume: Tensor  # log |du / dz|
    log_mass: Tensor  # Laplace's estimate of log ∫ π(θ, u) du
    curvatures: Tensor  # the Hessian's diagonal
    converged: Tensor


@dataclass(frozen=True)
class Laplace:
    """The normal at the mode of the effects, as in Kristensen and others (2016), "TMB"."""

    split: Split
    scales: Tensor  # the usual conditional sds, in which differences are taken
    tolerance: float  # the squared length, in sds, of a Newton step that may be the last

    @property
    def chunk_size(self) -> int:
        width = self.split.structure.num_colours + len(self.split.structure.dense) + 1
        return max(1, CHUNK_NUMBERS // (width * len(self.scales)))

    def normal(
        self,
        gradient: CountedGradient,
        globals_: Tensor,
        start: Tensor,
        max_steps: int = MAX_NEWTON_STEPS,
        limit: float = math.inf,
    ) -> Normal:
        """Damped Newton steps on the effects, for each row until its step is within tolerance."""
        structure, count = self.split.structure, len(start)
        limit += gradient.num_evaluations
        levels, slopes, products = self._derivatives(gradient, globals_, start)
        factor = structure.factor(products)
        white = factor.whiten(slopes)
        base, steps, gains = (
            start.clone(),
            factor.colour(white) * self.scales,
            white.square().sum(1),
        )
        active = ((gains > self.tolerance) & levels.isfinite()).nonzero()[:, 0]
        refined = False
        for _ in range(max_steps - 1):
            cost = len(active) * (structure.num_colours + 1)
            if not cost or gradient.num_evaluations + cost > limit:
                break
            trial, refined = base[active] + steps[active], True
            level, slope, product = self._derivatives(gradient, globals_[active], trial)
            higher = level >= levels[active]
            steps[active[~higher]] *= BACKTRACK
            gains[active[~higher]] *= BACKTRACK
            if len(rows := active[higher]):
                own = structure.factor(product[higher])
                white = own.whiten(slope[higher])
                base[rows], levels[rows], products[rows] = (
                    trial[higher],
                    level[higher],
                    product[higher],
                )
                steps[rows], gains[rows] = own.colour(white) * self.scales, white.square().sum(1)
            active = active[~higher | (gains[active] > self.tolerance)]
        factor = structure.factor(products) if refined else factor
        converged = levels.isfinite().index_fill(0, active, False)
        mean, tops = base + steps * converged[:, None], levels + gains.where(converged, 0.0) / 2
        if structure.num_colours >= POLISH_FROM and gradient.num_evaluations + count <= limit:
            level, slopes = gradient(self.joined(globals_, mean))
            white = factor.whiten(slopes[:, self.split.effects] * self.scales)
            gains = white.square().sum(1)
            better = converged & (gains < self.tolerance) & level.isfinite()
            mean = mean + (factor.colour(white) * self.scales).where(better[:, None], 0.0)
            tops = (level + gains / 2).where(better, level.minimum(tops))
        log_volume = self.scales.log().sum() - factor.log_determinant()
        log_mass = tops + log_volume + len(self.scales) * math.log(2 * math.pi) / 2
        curvatures = structure.diagonal(products).abs() / self.scales.square()
        log_mass = log_mass.nan_to_num(-math.inf, -math.inf, -math.inf)
        return Normal(mean, factor, log_volume, log_mass, curvatures, converged)

    def _derivatives(
        self, gradient: CountedGradient, globals_: Tensor, effects: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The height, and in units of `scales` the gradient and minus the Hessian by colours."""
        columns, structure = self.split.effects, self.split.structure
        delta = 1e-4 if effects.dtype == torch.float64 else 0.1
        points = self.joined(globals_, effects)
        moves = points.new_zeros(structure.num_colours + 1, points.shape[1])
        moves[structure.colours + 1, columns] = delta * self.scales
        levels, slopes = gradient((points[:, None] + moves).flatten(0, 1))
        slopes = (slopes[:, columns] * self.scales).view(len(points), len(moves), -1)
        levels = levels.view(len(points), -1)
        levels = levels[:, 0].where(levels.isfinite().all(1), -math.inf)
        return levels, slopes[:, 0], (slopes[:, :1] - slopes[:, 1:]).div_(delta)

    def joined(self, globals_: Tensor, effects: Tensor) -> Tensor:
        points = effects.new_empty(len(effects), globals_.shape[1] + effects.shape[1])
        points[:, self.split.columns], points[:, self.split.effects] = globals_, effects
        return points
