"""The target as a search sees it: heights and derivatives in float64, within a budget."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..core.ranks import Ranks
from ..targets import BaseTarget, PyroTarget
from ..targets.calling.guards import Meter
from .search import tuning
from .search.rounding import RoundingScreen


@dataclass(frozen=True)
class Budget:
    """Limits on a run. The seconds count from when the budget was made."""

    evaluations: int
    seconds: float = math.inf
    started: float = field(default_factory=time.monotonic)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def seconds_left(self) -> float:
        return self.seconds - self.elapsed


class Evaluator:
    """Counts evaluations and shares them out over the ranks, which all see the same values."""

    def __init__(
        self,
        target: BaseTarget,
        like: Tensor,
        ranks: Ranks,
        budget: Budget,
        spend: Callable[[int], None] = lambda count: None,
    ) -> None:
        self._spend = spend
        self.target, self.like, self.ranks, self.budget = target, like, ranks, budget
        self.peers = ranks
        """Who must agree on the time: all ranks, even if the target shares out its own work."""
        self.dim = target.dim
        self.num_evaluations = 0
        self.has_gradients = True
        self.cost = target.cost
        self.screen: RoundingScreen | None = None
        self.cut_short = False

    def count(self, evaluations: int) -> None:
        self.num_evaluations += evaluations
        self._spend(evaluations)

    def has_room(self, count: int) -> bool:
        """Whether `count` more evaluations fit the budget."""
        late = self.budget.elapsed > self.budget.seconds
        over = self.num_evaluations + count > self.budget.evaluations
        return not (over or (self.budget.seconds < math.inf and self.peers.any(late)))

    def affords(self, count: int) -> bool:
        """The same, for work that is needed: a refusal is remembered."""
        refused = not self.has_room(count)
        self.cut_short |= refused
        return not refused

    def heights(self, points: Tensor) -> Tensor:
        """Log densities of `points [..., dim]`, with -inf for whatever is not finite."""
        flat = points.reshape(-1, self.dim).to(self.like.dtype)
        logs = self._log_prob(flat) if self.screen is None else self.screen(self._log_prob, flat)
        return logs.nan_to_num(-math.inf, -math.inf, -math.inf).view(points.shape[:-1])

    def _log_prob(self, flat: Tensor) -> Tensor:
        usable = (0 * flat).sum(1) == 0  # finite, and several times as fast as asking
        count = int(usable.sum())
        self.count(count)
        logs = flat.new_full((len(flat),), -math.inf, dtype=torch.float64)
        if count:
            rows = slice(None) if count == len(flat) else usable
            logs[rows] = self.ranks.map(self.target.log_prob, flat[rows]).double()
        return logs

    def slopes(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Log densities and gradients. A gradient is NaN where the density is not finite."""
        self.count(len(points))
        flat = points.to(self.like.dtype).nan_to_num()
        logs, gradients = self.ranks.map(self.target.log_prob_and_grad, flat)
        return logs.double(), gradients.double().where(logs.isfinite()[:, None], math.nan)

    def try_gradients(self, point: Tensor) -> None:
        self.count(1)
        slopes = self.target.log_prob_and_grad(point[None].to(self.like.dtype))
        self.has_gradients = slopes is not None and bool(slopes[1].isfinite().all())

    def choose_derivatives(self, point: Tensor) -> None:
        """Take gradients where they exist and pay. Also counts the work of a torch function."""
        pay = self.dim > tuning.MAX_DIFFERENCE_DIM or self.like.dtype != torch.float64
        if not isinstance(self.target, PyroTarget):
            with Meter(self.like) as meter:
                self.try_gradients(point)
            self.cost, pay = max(self.cost, meter.elements), pay and not meter.leaves_torch
        elif pay:
            self.try_gradients(point)
        self.has_gradients &= pay

    @property
    def derivative_cost(self) -> int:
        """Evaluations that `derivatives` takes for each point."""
        return self.dim + 1 if self.has_gradients else self.dim * (self.dim + 3) // 2

    def derivatives(self, points: Tensor, heights: Tensor, frames: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient and minus the Hessian along the columns of each point's frame.

        Differences are taken in that frame, so they suit any scale once the frame roughly fits.
        Where a difference fails, as across an edge, the frame is reported to fit already.
        """
        delta = tuning.DIFFERENCE if self.like.dtype == torch.float64 else tuning.FLOAT32_DIFFERENCE
        if self.has_gradients:
            slope, curvature = self._from_gradients(points, frames, delta)
        else:
            slope, curvature = self._from_heights(points, heights, frames, delta * 3)
        known = curvature.diagonal(0, 1, 2).isfinite()
        usable = known[:, :, None] & known[:, None] & curvature.isfinite()
        curvature = torch.where(usable, curvature, 0.0) + (~known).double().diag_embed()
        return slope.nan_to_num(0.0, 0.0, 0.0), curvature / 2 + curvature.mT / 2

    def _from_gradients(
        self, points: Tensor, frames: Tensor, delta: float
    ) -> tuple[Tensor, Tensor]:
        probes = points[:, None] + delta * torch.nn.functional.pad(frames.mT, (0, 0, 1, 0))
        slopes = self.slopes(probes.flatten(0, 1))[1].view(probes.shape) @ frames
        return slopes[:, 0], (slopes[:, :1] - slopes[:, 1:]) / delta

    def _from_heights(
        self, points: Tensor, heights: Tensor, frames: Tensor, delta: float
    ) -> tuple[Tensor, Tensor]:
        # Far down, heights are so large that small differences would be all rounding.
        rounding = torch.finfo(self.like.dtype).eps * heights.abs()[:, None]
        deltas = (tuning.ROUNDING_MARGIN * rounding).sqrt().clamp_min(delta)
        axes = deltas[..., None] * frames.mT
        rows, columns = torch.triu_indices(self.dim, self.dim, 1, device=points.device)
        offsets = torch.cat([axes, -axes, axes[:, rows] + axes[:, columns]], 1)
        rises = self.heights(points[:, None] + offsets) - heights[:, None]
        ahead, behind, across = rises.split([self.dim, self.dim, len(rows)], 1)
        curvature = -(ahead + behind).diag_embed()
        mixed = ahead[:, rows] + ahead[:, columns] - across
        curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
        slope = torch.where(ahead.isfinite(), ahead, -behind)
        slope = torch.where((ahead + behind).isfinite(), (ahead - behind) / 2, slope)
        return slope / deltas, curvature / deltas[..., None] ** 2
