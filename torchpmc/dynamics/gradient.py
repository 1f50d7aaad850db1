"""A target's gradient as a plain function that counts its evaluations."""

from __future__ import annotations

import math
from collections.abc import Callable

from torch import Tensor

from ..core.errors import PMCError
from ..core.ranks import Ranks
from ..targets import BaseTarget

Gradient = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From points `[N, dim]` to their log densities `[N]` and gradients `[N, dim]`."""


class CountedGradient:
    """A `Gradient` that is zero wherever it, or the density, is not finite.

    With `ranks`, all of them pass the same points and share the work.
    """

    def __init__(
        self,
        target: BaseTarget,
        ranks: Ranks | None = None,
        spend: Callable[[int], None] = lambda count: None,
    ) -> None:
        self.target, self.ranks, self._spend = target, ranks or Ranks(), spend
        self.num_evaluations = 0

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self.count(len(points))
        usable = points.sum(1).isfinite()
        all_usable = bool(usable.all())
        safe = points if all_usable else points.where(usable[:, None], 0.0)
        found = self.ranks.map(self.target.log_prob_and_grad, safe)
        if found is None:
            raise PMCError(
                "This method needs gradients, and the target has none. Write it in torch"
                ' throughout, or use method="mixture".'
            )
        log_prob, gradient = found
        log_prob = log_prob if all_usable else log_prob.where(usable, -math.inf)
        sound = (log_prob + gradient.sum(1)).isfinite()
        return log_prob, gradient if sound.all() else gradient.where(sound[:, None], 0.0)

    def count(self, evaluations: int) -> None:
        self.num_evaluations += evaluations
        self._spend(evaluations)
