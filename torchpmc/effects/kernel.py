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
from .laplace import Laplace, Normal
from .predictor import Predictor
from .split import Split

STEPS_PER_TURN = 8  # of annealing: fewer do not cancel a cubic term


class Completed(NamedTuple):
    """Whole points, with what adaptation learns from."""

    points: Tensor
    log_target: Tensor
    log_effects: Tensor  # the log density with which the effects were drawn
    log_mass: Tensor
    means: Tensor
    curvatures: Tensor


@dataclass(frozen=True)
class Effects(Laplace):
    """The conditional kernel q(u | θ), for the weights π(θ, u) / (q(θ) q(u | θ)).

    It is the Laplace approximation of Kristensen and others (2016), "TMB", used as a proposal.
    The weights are exact for any normal, so a Newton search that stops early only costs ESS.
    """

    predictor: Predictor  # where Newton's method starts
    annealing_steps: int = 0
    cost: float = 0.0  # the evaluations that a draw has been taking

    @classmethod
    def first(cls, split: Split, like: Tensor, annealing_steps: int = 0) -> Effects:
        size = len(split.effects)
        predictor = Predictor.constant(like.new_zeros(len(split.columns)), like.new_zeros(size))
        cost = 4 * (split.structure.num_colours + 1) + annealing_steps
        return cls(split, like.new_ones(size), 0.1 * size, predictor, annealing_steps, cost)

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
        return cls(split, predictor=Predictor(*map(parts.pop, Predictor._fields)), **parts)
