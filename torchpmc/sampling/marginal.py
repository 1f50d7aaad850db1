"""The globals' own density, with the effects integrated out by Laplace's method."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..dynamics.gradient import CountedGradient
from ..effects.kernel import Effects
from ..targets import BaseTarget
from . import tuning
from .search.rounding import is_steady


class LaplaceMarginal(BaseTarget):
    """A target on the globals, for the search and the MCMC check. It is never used for weights.

    Newton's method starts from the predictor or, once `remember` has been called, from the mode at
    the nearest point seen so far.
    """

    def __init__(self, effects: Effects, gradient: CountedGradient, tolerance: float) -> None:
        super().__init__()
        self.effects, self.gradient = replace(effects, tolerance=tolerance), gradient
        self._seen = effects.predictor.centre[None][:0]
        self._modes = effects.scales[None][:0]
        self._best = self._trusted = -math.inf

    @property
    def dim(self) -> int:
        return len(self.effects.split.columns)

    @property
    def cost(self) -> int:
        return int(
            self.effects.cost
            * (self.gradient.target.cost + tuning.WORK_PER_DIM * self.gradient.target.dim)
        )

    @property
    def improper_priors(self) -> tuple[str, ...]:
        return self.gradient.target.improper_priors

    def draw_prior(self, n: int) -> Tensor | None:
        target, parts = self.gradient.target, []
        size = max(1, tuning.MAX_BATCH_NUMBERS // target.dim)
        for start in range(0, max(n, 1), size):
            if (draws := target.draw_prior(min(size, n - start))) is None:
                return None
            parts.append(draws[:, self.effects.split.columns])
        return torch.cat(parts)

    def log_prob(self, x: Tensor) -> Tensor:
        return torch.cat([self._log_prob(chunk) for chunk in x.split(self.effects.chunk_size)])

    def log_prob_and_grad(self, x: Tensor) -> None:
        return None

    def remember(self, x: Tensor, modes: Tensor) -> None:
        kept = max(tuning.REMEMBERED_MODES, len(x))
        self._seen = torch.cat([self._seen, x])[-kept:]
        self._modes = torch.cat([self._modes, modes])[-kept:]

    def start_for(self, x: Tensor) -> Tensor:
        """Effects from which Newton's method reaches the mode at each of `x` soon."""
        if not len(self._seen):
            return self.effects.predictor(x)
        return self._modes[torch.cdist(x, self._seen).nan_to_num(math.inf).argmin(1)]

    def _log_prob(self, x: Tensor) -> Tensor:
        normal = self.effects.normal(self.gradient, x, self.start_for(x))
        normal = normal._replace(log_mass=self._screened(x, normal.mean, normal.log_mass))
        if len(self._seen) and (kept := normal.converged & normal.log_mass.isfinite()).any():
            self.remember(x[kept], normal.mean[kept])
            top, row = normal.log_mass.where(kept, -math.inf).max(0)
            if top > self._best:
                scales = normal.curvatures[row].rsqrt()
                scales = scales.where(scales.isfinite() & (scales > 0), self.effects.scales)
                self._best, self.effects = float(top), replace(self.effects, scales=scales)
        return normal.log_mass

    def _screened(self, x: Tensor, modes: Tensor, log_mass: Tensor) -> Tensor:
        """-inf for a new height that is rounding noise, as Beta(a, b) gives at a + b = 1e20."""
        far = x.abs().amax(1) > tuning.FAR_GLOBAL
        trusted = max(self._trusted, float(log_mass.masked_fill(far, -math.inf).max()))
        rows = (log_mass > trusted + tuning.SETTLED_HEIGHT).nonzero()[:, 0]
        if len(rows):
            points = self.effects.joined(x[rows], modes[rows])
            # If the highest is sound, the others cannot displace it.
            if not self._steady(points[log_mass[rows].argmax(), None]):
                log_mass = log_mass.index_fill(0, rows[~self._steady(points)], -math.inf)
        self._trusted = max(trusted, float(log_mass.max()))
        return log_mass

    def _steady(self, points: Tensor) -> Tensor:
        return is_steady(lambda each: self.gradient(each)[0], points, self.gradient(points)[0])

    def _prepare(self, chunk_limit: int | None) -> None:
        """It is made from a bound target."""

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        return {"x": x}
