"""Multi-start optimisation of a costly function of a few coordinates, with no gradients.

Differences are taken over a whole standard deviation of the present normal fit. They tolerate the
small errors of an inner optimisation, and the normal then describes the bulk, not just the top.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import tuning
from ..evaluator import Evaluator
from ..marginal import LaplaceMarginal

STEP_LENGTHS = (5.0, 2.2, 1.0, 0.4, 0.1, 0.01)  # long ones, as Newton creeps up an exponential
FIRST_WIDTH = 0.1  # of the differences: small beside the unit on which a log scale bends
MAX_RESIZING = 4.0  # of a width in one step
FORESIGHT = 8  # steps, for which a start's last gain is assumed to go on
MAX_IDLE_STEPS = 8  # with no gain: the widths have had time to fit, if they ever will
SETTLED = 0.5  # a gain in log density below which a point is within about an sd of the top


class Modes(NamedTuple):
    """By falling mass. A frame F gives the covariance F Fᵀ."""

    points: Tensor
    heights: Tensor
    frames: Tensor

    @property
    def log_masses(self) -> Tensor:
        volumes = torch.linalg.slogdet(self.frames)[1]
        return self.heights + volumes + self.points.shape[1] / 2 * math.log(2 * math.pi)

    def rows(self, chosen: Tensor | list[int]) -> Modes:
        return Modes(*(part[chosen] for part in self))


def find_modes(marginal: LaplaceMarginal, starts: Tensor, budget: Evaluator) -> Modes | None:
    """The distinct optima, by Newton's method as far as the `budget` has room."""
    like, before = marginal.effects.scales, marginal.gradient.num_evaluations

    def heights(points: Tensor) -> Tensor:
        return marginal.log_prob(points.flatten(0, -2).to(like)).double().view(points.shape[:-1])

    frames = FIRST_WIDTH * torch.ones_like(starts).diag_embed()
    active = Modes(starts, heights(starts), frames)
    active = active.rows(active.heights.isfinite())
    ended, idle = active.rows([]), torch.zeros_like(active.heights)
    for _ in range(tuning.MAX_GLOBAL_STEPS):
        if not len(active.points) or not budget.has_room(
            marginal.gradient.num_evaluations - before
        ):
            break
        stencil = _stencil(active)
        frames, direction, fitted = _newton(active, heights(active.points[:, None] + stencil))
        trials = (
            active.points[:, None] + starts.new_tensor(STEP_LENGTHS)[:, None] * direction[:, None]
        )
        best, choice = heights(trials).max(1)
        gains = (best - active.heights).clamp_min(0)
        points = trials[range(len(trials)), choice].where(gains[:, None] > 0, active.points)
        active = Modes(points, active.heights + gains, frames)
        idle = (idle + 1) * (gains < SETTLED)
        done = (idle > 0) & fitted | (idle >= MAX_IDLE_STEPS)
        ended = Modes(*map(torch.cat, zip(ended, active.rows(done), strict=True)))
        going = ~done & ~_behind(active, active).any(0) & ~_behind(ended, active).any(0)
        if len(ended.points):  # one that cannot catch up at its pace is given up
            hope = active.heights + FORESIGHT * gains + tuning.HOPELESS_LOG_MASS
            going &= hope > ended.heights.max()
        active, idle = active.rows(going), idle[going]
    if not len(ended.points) or (active.heights > ended.heights.max()).any():
        return None
    ended = ended.rows(~_behind(ended, ended).any(0))
    return ended.rows(ended.log_masses.argsort(descending=True))


def _stencil(modes: Modes) -> Tensor:
    axes = modes.frames.mT
    rows, columns = torch.triu_indices(axes.shape[1], axes.shape[1], 1, device=axes.device)
    return torch.cat([axes, -axes, (axes[:, rows] + axes[:, columns]) / 2], 1)


def _newton(modes: Modes, heights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From the heights on the stencil: new frames, Newton's steps, and whether the old fit."""
    dim = modes.points.shape[1]
    rises = (heights - modes.heights[:, None]).clamp_min(-1e100)
    ahead, behind, across = rises.split([dim, dim, dim * (dim - 1) // 2], 1)
    slope, bend = (ahead - behind) / 2, -(ahead + behind)
    rows, columns = torch.triu_indices(dim, dim, 1, device=heights.device)
    halfway = slope / 2 - bend / 8
    curvature = bend.diag_embed()
    mixed = 4 * (halfway[:, rows] + halfway[:, columns] - across)
    curvature[:, rows, columns] = curvature[:, columns, rows] = mixed
    values, rotation = torch.linalg.eigh(curvature)
    fitted = ((values > MAX_RESIZING**-1) & (values < MAX_RESIZING)).all(1)
    values, axes = values.abs().clamp_min(MAX_RESIZING**-2), modes.frames @ rotation
    direction = axes @ ((slope[:, None] @ rotation)[:, 0] / values)[..., None]
    return axes / values.clamp_max(MAX_RESIZING**4).sqrt()[:, None], direction[..., 0], fitted


def _behind(leaders: Modes, others: Modes) -> Tensor:
    """`[leaders, others]`: whether the other is within three sds of a leader, and lower."""
    offsets = (others.points - leaders.points[:, None]).mT
    distances = torch.linalg.solve_ex(leaders.frames, offsets)[0].square().sum(1)
    return (distances < 9) & (others.heights < leaders.heights[:, None])
