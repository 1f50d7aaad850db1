"""Following each scale from far below its mode to far above, with the rest integrated out.

That is where real models hide mass: in a second mode (signal against noise), on a shelf toward
zero, or in a tail without end. The joint density shows none of it, as it peaks in a funnel's neck.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from ...effects.kernel import Fitted
from ..marginal import Marginal
from ..record import Record
from . import tuning
from .peaks import Peaks


class Ladders(NamedTuple):
    """One for each scale, as `[scales, rungs, ...]`. The middle rung is the anchor."""

    log_volumes: Tensor  # of the other globals, `[scales]`
    offsets: Tensor
    points: Tensor  # of the whole space
    heights: Tensor  # of the scales' own density; -inf where it is not known
    bounds: Tensor  # the same, as far as draws bear it out
    log_widths: Tensor  # of the effects, `[scales, rungs, effects]`

    @property
    def log_masses(self) -> Tensor:
        """The mass around each rung. An end's includes the tail beyond it."""
        spans = torch.gradient(self.offsets, dim=1)[0].log()
        tails = (-self.decays.clamp_min(tuning.FLAT_DECAY).log()).nan_to_num(-math.inf)
        return self.bounds + spans.logaddexp(tails) + self.log_volumes[:, None]

    @property
    def shares(self) -> Tensor:
        return self.log_masses.softmax(1).nan_to_num()

    @property
    def decays(self) -> Tensor:
        """The fall for each unit at the outermost rung that is known, if far; NaN elsewhere."""
        found = torch.full_like(self.heights, math.nan)
        known = self.bounds > self.heights - 1
        for row, own in enumerate(known):
            rungs = torch.nonzero(own)[:, 0].tolist()
            for last, before in (rungs[:2], rungs[:-3:-1]) if len(rungs) > 1 else ():
                offsets, heights = self.offsets[row], self.heights[row]
                if offsets[last].abs() >= tuning.FAR_RUNG - 1:
                    span = (offsets[last] - offsets[before]).abs()
                    found[row, last] = (heights[before] - heights[last]) / span
        return found

    @property
    def funnel(self) -> float:
        """The variance of log weights that comes of giving the effects one width for all scales."""
        weights = self.shares[..., None]
        widths = self.log_widths.nan_to_num(0.0, 0.0, 0.0)
        centred = widths - (weights * widths).sum(1, keepdim=True)
        return float(2 * (weights * centred.square()).sum())

    def tops(self) -> Tensor:
        """Whole points where a ladder has risen again, highest first."""
        sides = pad(self.heights, (1, 1), value=-math.inf)
        rising = self.heights > sides[:, 2:].maximum(sides[:, :-2]) + tuning.MIN_GAIN
        rising &= self.offsets.abs() > self.offsets[:, self.offsets.shape[1] // 2 + 1, None]
        return self.points[rising][self.heights[rising].argsort(descending=True)]

    def record(self) -> Record:
        """The rungs that have mass."""
        heavy = self.shares > tuning.LEAST_RUNG_SHARE
        return Record.at(self.points[heavy], masses=self.log_masses[heavy])

    def shelves(self, peak: Peaks, columns: Tensor) -> Peaks:
        """A normal on each tail that holds more than the anchoring `peak`'s own normal does."""
        found, outer = peak.select(slice(0)), self.offsets.shape[1] // 2 - len(tuning.NEAR_RUNGS)
        for side in (slice(outer), slice(-outer, None)):
            for shares, points in zip(self.shares[:, side], self.points[:, side], strict=True):
                if (total := shares.sum()) > tuning.SHELF_SHARE:
                    weights, points = shares / total, points[shares > 0][:, columns]
                    weights = weights[shares > 0]
                    centre = weights @ points
                    spread = torch.cat(
                        [peak.frames[0].T, weights.sqrt()[:, None] * (points - centre)]
                    )
                    shelf = Peaks.at(centre[None], peak.heights, hits=0.0)
                    shelf = shelf._replace(frames=torch.linalg.qr(spread, mode="r")[1].T[None])
                    height = peak.log_masses + total.log() - shelf.log_volumes
                    found = found.extend(shelf._replace(heights=height))
        return found


def follow(marginal: Marginal, scales: list[int], anchor: Tensor, frame: Tensor) -> Ladders | None:
    """The ladders through the whole point `anchor`. F Fᵀ is the marginal's covariance there."""
    at = torch.searchsorted(marginal.columns, marginal.columns.new_tensor(scales))
    sds = frame[at].norm(dim=1, keepdim=True).nan_to_num(1.0, 1.0)
    near = sds.new_tensor(tuning.NEAR_RUNGS) * sds.clamp_max(tuning.RUNGS[0] / 3)
    side = torch.cat([near, sds.new_tensor(tuning.RUNGS).expand(len(sds), -1)], 1)
    side = side * (sds / 3).clamp_min(1)  # such a coordinate is no logarithm
    offsets = torch.cat([-side.flip(1), 0 * sds, side], 1)
    if not marginal.has_room(2 * offsets.numel()):
        return None
    volume = torch.linalg.qr(frame.T, mode="r")[1].diagonal().abs().log().sum()
    volumes = volume - sds[:, 0].log() + (marginal.dim - 1) * math.log(2 * math.pi) / 2
    # The other globals follow as they are correlated with it, for as long as a normal holds.
    leads = offsets.clamp(-tuning.NEAREST * sds, tuning.NEAREST * sds)
    moves = leads[..., None] * (frame[at] @ frame.T / sds**2).nan_to_num(0.0, 0.0, 0.0)[:, None]
    moves = torch.where(one_hot(at, marginal.dim).bool()[:, None], offsets[..., None], moves)
    points = (marginal.start_near(anchor[None]) + moves).flatten(0, 1).to(marginal.like)
    found = _outward(marginal, points, offsets.shape)
    heights = marginal.screened(points, found.log_mass.double())
    bounds = marginal.effects.borne_out(marginal.gradient, points, found, tuning.WITNESSES)
    parts = (
        marginal.effects.joined(points, found.mean),
        heights,
        heights.minimum(bounds),
        -found.curvatures.log() / 2,
    )
    return Ladders(volumes, offsets, *(part.double().unflatten(0, offsets.shape) for part in parts))


def _outward(marginal: Marginal, points: Tensor, shape: torch.Size) -> Fitted:
    """The inner rungs, and then the outer ones of each side that is not falling off a cliff."""
    outer = sum(rung > tuning.FAR_RUNG for rung in tuning.RUNGS)
    rows = torch.arange(len(points), device=points.device).view(shape)
    inner = marginal.fitted(points[rows[:, outer:-outer].flatten()])
    found = Fitted(*(part.new_full((len(points), *part.shape[1:]), -math.inf) for part in inner))
    for whole, part in zip(found, inner, strict=True):
        whole[rows[:, outer:-outer].flatten()] = part
    heights = inner.log_mass.view(len(rows), -1)
    drops = heights.amax(1, keepdim=True) - heights
    going = drops[:, [0, -1]] < (2 * drops[:, [1, -2]]).clamp_min(tuning.NEGLIGIBLE_DROP)
    if going.any():
        sides = torch.stack([rows[:, :outer], rows[:, -outer:]], 1)[going].flatten()
        starts = inner.mean.view(*heights.shape, -1)[:, [0, -1]][going].repeat_interleave(outer, 0)
        for whole, part in zip(found, marginal.fitted(points[sides], starts), strict=True):
            whole[sides] = part
    return found
