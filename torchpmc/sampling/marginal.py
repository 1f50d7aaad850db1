"""The landscape of the globals, with the effects integrated out."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..dynamics.gradient import CountedGradient
from ..effects.kernel import FAR_STEPS, Effects, Fitted
from ..effects.laplace import MAX_NEWTON_STEPS
from . import tuning
from .evaluator import Evaluator


class Marginal(Evaluator):
    """For the search and the MCMC check. It is never used for weights.

    The effects start from their mode at the nearest point seen so far, or else from the predictor.
    """

    precision, longest_step = tuning.MARGINAL_PRECISION, tuning.MARGINAL_STEP

    def __init__(
        self, whole: Evaluator, effects: Effects, tolerance: float, remembers: bool = True
    ) -> None:
        super().__init__(whole.target, whole.like, whole.ranks, whole.budget, whole.count)
        self.effects = replace(effects, tolerance=tolerance)
        self.gradient = CountedGradient(whole.target, whole.ranks, self.count)
        self.columns, self.unit, self.has_gradients = (
            effects.split.columns,
            max(effects.cost, tuning.MIN_UNIT),
            False,
        )
        self.cost = int(
            self.unit * (whole.cost / whole.unit + tuning.WORK_PER_DIM * self.target.dim)
        )
        self.difference, self.ceiling = (
            tuning.MARGINAL_DIFFERENCE,
            -math.inf if remembers else math.inf,
        )
        self._remembers = remembers
        self._seen = whole.like.new_empty(0, self.target.dim)

    def whole(self, points: Tensor) -> Tensor:
        points = points.to(self.like)
        return self.effects.joined(points, self.fitted(points).mean).double()

    def start_near(self, whole: Tensor) -> Tensor:
        self._remember(whole.to(self.like))
        return whole[:, self.columns]

    def draw_prior(self, count: int) -> Tensor | None:
        parts, size = [], max(1, tuning.MAX_BATCH_NUMBERS // self.target.dim)
        for start in range(0, max(count, 1), size):
            if (draws := self.target.draw_prior(min(size, count - start))) is None:
                return None
            parts.append(draws[:, self.columns])
        return torch.cat(parts)

    def log_prior(self, points: Tensor) -> None:
        return None

    def choose_derivatives(self, point: Tensor) -> bool:
        return False

    def fitted(self, points: Tensor, starts: Tensor | None = None) -> Fitted:
        """The effects at each point. Those that have no density at their start try zero."""
        steps = MAX_NEWTON_STEPS if len(self._seen) or not self._remembers else FAR_STEPS
        starts = self._start_for(points) if starts is None else starts
        found = self.effects.fitted(self.gradient, points, starts, steps)
        if len(self._seen) and len(rows := torch.nonzero(found.log_mass.isinf())[:, 0]):
            again = self.effects.fitted(
                self.gradient, points[rows], self._near_zero(len(rows)), steps
            )
            found = Fitted(*(a.index_copy(0, rows, b) for a, b in zip(found, again, strict=True)))
        return found._replace(log_mass=found.log_mass.nan_to_num(-math.inf, -math.inf, -math.inf))

    def _log_prob(self, flat: Tensor) -> Tensor:
        if not len(flat):
            return flat.new_empty(0, dtype=torch.float64)
        found = self.fitted(flat)
        if self._remembers:
            self._remember(self.effects.joined(flat, found.mean)[found.log_mass.isfinite()])
        return found.log_mass.double()

    def _raise_ceiling(self, point: Tensor, height: float) -> None:
        """Newton's differences follow the widths of the effects at the best point."""
        scales = self.fitted(point[None]).curvatures[0].rsqrt()
        scales = scales.where(scales.isfinite() & (scales > 0), self.effects.scales)
        self.ceiling, self.effects = height, replace(self.effects, scales=scales)

    def _near_zero(self, count: int) -> Tensor:
        """Equal effects are often a singularity."""
        return (self.effects.split.effects.to(self.like).sin() / 10).repeat(count, 1)

    def _remember(self, whole: Tensor) -> None:
        self._seen = torch.cat([self._seen, whole])[-max(tuning.REMEMBERED_MODES, len(whole)) :]

    def _start_for(self, points: Tensor) -> Tensor:
        if not len(self._seen):
            return (
                self._near_zero(len(points)) if self._remembers else self.effects.predictor(points)
            )
        nearest = torch.cdist(points, self._seen[:, self.columns]).nan_to_num(math.inf).argmin(1)
        return self._seen[nearest][:, self.effects.split.effects]
