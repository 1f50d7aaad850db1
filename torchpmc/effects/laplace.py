"""The effects u given the globals θ: Laplace's normal, draws from it, and their exact weights."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.randomness import standard_normal
from ..core.ranks import Ranks
from ..dynamics.annealing import anneal, log_standard_normal
from ..dynamics.gradient import CountedGradient
from .predictor import Predictor
from .split import Split
from .structure import Factor

MAX_NEWTON_STEPS = 15  # from a prediction; a draw that needs more is far out in a tail
BACKTRACK = 0.25  # of a Newton step that lost height
POLISH_FROM = 4  # colours: from here on, one more gradient is cheap beside the Hessian
STEPS_PER_TURN = 8  # of annealing: fewer do not cancel a cubic term
CHUNK_NUMBERS = 2**21  # in the probes for one batch of Hessians


class Normal(NamedTuple):
    """For each θ, the normal u = mean + scales · R⁻ᵀ z."""

    mean: Tensor
    factor: Factor
    log_volume: Tensor  # log |du / dz|
    log_mass: Tensor  # Laplace's estimate of log ∫ π(θ, u) du
    curvatures: Tensor  # the Hessian's diagonal
    converged: Tensor


class Completed(NamedTuple):
    """Whole points, with what adaptation learns from."""

    points: Tensor
    log_target: Tensor
    log_effects: Tensor  # the log density with which the effects were drawn
    log_mass: Tensor
    means: Tensor
    curvatures: Tensor


@dataclass(frozen=True)
class Effects:
    """The conditional kernel q(u | θ), for the weights π(θ, u) / (q(θ) q(u | θ)).

    It is the Laplace approximation of Kristensen and others (2016), "TMB", used as a proposal.
    The weights are exact for any normal, so a Newton search that stops early only costs ESS.
    """

    split: Split
    predictor: Predictor  # where Newton's method starts
    scales: Tensor  # the usual conditional sds, in which differences are taken
    tolerance: float  # the squared length, in sds, of a Newton step that may be the last
    annealing_steps: int = 0
    cost: float = 0.0  # the evaluations that a draw has been taking

    @classmethod
    def first(cls, split: Split, like: Tensor, annealing_steps: int = 0) -> Effects:
        size = len(split.effects)
        predictor = Predictor.constant(like.new_zeros(len(split.columns)), like.new_zeros(size))
        cost = 4 * (split.structure.num_colours + 1) + annealing_steps
        return cls(split, predictor, like.new_ones(size), 0.1 * size, annealing_steps, cost)

    @property
    def chunk_size(self) -> int:
        width = self.split.structure.num_colours + len(self.split.structure.dense) + 1
        return max(1, CHUNK_NUMBERS // (width * len(self.scales)))

    def complete(self, gradient: CountedGradient, globals_: Tensor, limit: float) -> Completed:
        """Draw effects for each row of globals, within about `limit` evaluations in all."""
        after = max(1, self.annealing_steps) + 1
        parts = []
        for chunk in globals_.split(self.chunk_size):
            allowed = len(chunk) * (limit / len(globals_) - after)
            normal = self.normal(gradient, chunk, self.predictor(chunk), limit=allowed)
            parts.append(self.draw(gradient, chunk, normal))
        return Completed(*map(torch.cat, zip(*parts, strict=True)))

    def draw(self, gradient: CountedGradient, globals_: Tensor, normal: Normal) -> Completed:
        def placed(white: Tensor) -> Tensor:
            return self.joined(globals_, normal.mean + self.scales * normal.factor.colour(white))

        def whitened(white: Tensor) -> tuple[Tensor, Tensor]:
            log_target, slopes = gradient(placed(white))
            return log_target, normal.factor.whiten(slopes[:, self.split.effects] * self.scales)

        white = standard_normal(normal.mean.shape, normal.mean)
        if self.annealing_steps:
            turn = min(self.annealing_steps, STEPS_PER_TURN * (1 + (self.annealing_steps > 32)))
            path = anneal(whitened, white, self.annealing_steps, max(turn, STEPS_PER_TURN - 2))
            points, log_target = placed(path.points), path.log_target
            log_white = (log_target - path.log_weights).where(log_target.isfinite(), 0.0)
        else:
            points, log_white = placed(white), log_standard_normal(white)
            gradient.count(len(points))
            log_target = gradient.target.log_prob(points.nan_to_num(0.0, 0.0, 0.0))
        log_effects = log_white - normal.log_volume
        lost = ~(log_effects + points.sum(1)).isfinite()  # such a draw gets no weight
        points, log_effects = points.masked_fill(lost[:, None], 0.0), log_effects.where(~lost, 0.0)
        learned = normal.log_mass, normal.mean, normal.curvatures
        return Completed(points, log_target.masked_fill(lost, -math.inf), log_effects, *learned)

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

    def adapted(self, drawn: Completed, floor: float, ranks: Ranks) -> Effects:
        """Learn where to start and when to stop, from rows whose `log_mass` is above `floor`."""
        useful = (drawn.log_mass > floor) & (
            drawn.log_mass + drawn.curvatures.log().sum(1)
        ).isfinite()
        misfits = (drawn.log_target - drawn.log_effects - drawn.log_mass)[useful].clamp(-5, 5)
        sums = torch.stack([useful.sum().to(misfits), misfits.sum(), misfits.square().sum()])
        count, total, squares = ranks.sum(sums).tolist()
        if count < 2:
            return self
        globals_ = drawn.points[useful][:, self.split.columns]
        # The error that a step leaves grows with its squared length times the misfit's sd.
        variance = 0.5 if self.annealing_steps else squares / count - (total / count) ** 2
        return replace(
            self,
            predictor=Predictor.fitted(globals_, drawn.means[useful], ranks),
            scales=(ranks.sum(drawn.curvatures[useful].log().sum(0)) / (-2 * count)).exp(),
            tolerance=0.05 * len(self.scales) / math.sqrt(min(max(variance, 1e-6), 0.25)),
        )

    def packed(self) -> dict[str, Any]:
        """Tensors and JSON values by name."""
        parts = {k: v for k, v in vars(self).items() if k not in ("split", "predictor")}
        return (
            parts
            | self.predictor._asdict()
            | {"columns": self.split.columns, "pairs": self.split.pairs}
        )

    @classmethod
    def unpacked(cls, parts: dict[str, Any]) -> Effects:
        columns, pairs = parts.pop("columns"), parts.pop("pairs")
        split = Split.of(len(columns) + len(parts["scales"]), columns, pairs)
        return cls(split, Predictor(*map(parts.pop, Predictor._fields)), **parts)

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
