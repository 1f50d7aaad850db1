"""Whether the mass ever ends: in a finite integral, each decade holds less than the last.

The test runs along straight lines from the highest peak, along the scales' ladders, and through
the draws, which can follow a curve.
"""

from __future__ import annotations

import math

import torch

from ...core.resampling import shuffled_indices
from ...core.weights import normalized
from ...results import Result
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks
from .scales import Ladders


def endless_on_ladders(ladders: Ladders) -> bool:
    """However low a shelf lies, it holds infinite mass if it is flat."""
    return bool((ladders.decays.abs() < tuning.FLAT_DECAY).any())


def endless_on_lines(evaluator: Evaluator, peaks: Peaks) -> bool:
    """Whether, along an axis of the highest peak or a coordinate, mass never stops arriving.

    The mass per unit of log distance is distance × density. It must fall for the integral to be
    finite. Each line goes further only while it has not, so few targets see a far point.
    """
    point, top, frame, *_ = (part[peaks.heights.argmax()] for part in peaks)
    if top + 1 == top and top > 0:
        return True  # the ascent rose until rounding hid every step
    # The longest marginal sd in conditional sds: how thin an oblique ridge is.
    elongation = float((frame.norm(dim=1) * torch.linalg.inv_ex(frame)[0].norm(dim=0)).max())
    if 100 * tuning.FLAT_DISTANCE < elongation < math.inf:
        return True  # its width was measured where rounding loses the ridge
    axes = torch.cat([frame.T, frame.norm(dim=1).diag()])
    axes = torch.cat([axes, -axes])
    masses = top.expand(len(axes))
    for distance in tuning.TAIL_DISTANCES:
        if not len(axes) or not evaluator.affords(len(axes)):
            return False
        previous, masses = masses, evaluator.heights(point + distance * axes) + math.log(distance)
        far = distance * max(1.0, elongation) >= tuning.FLAT_DISTANCE
        if far and (masses > top + math.log(distance) - 2).any():
            return True  # flat this far; further out, rounding would lose an oblique ridge
        going = masses > top - tuning.NEGLIGIBLE_LOG_MASS
        axes, previous, masses = axes[going], previous[going], masses[going]
    return bool((masses > previous - 0.1).any())


def endless_in_draws(result: Result) -> bool:
    return _against_overflow(result) or _without_scale(result)


def _against_overflow(result: Result) -> bool:
    """Whether mass lies at absurd values, where only over- or underflow cuts it off."""
    if not result.num_failures:
        return False
    limit = torch.finfo(result.particles.dtype).max ** (1 / 3)
    far = (result.particles.abs() > math.log(limit)).any(1)
    absurd = torch.zeros_like(far)
    for value in result.values.values():
        if value.is_floating_point() and far.any():
            size = value.abs().reshape(len(value), -1)
            absurd |= ((size > limit) | ((size < 1 / limit) & (size > 0))).any(1)
    return float(normalized(result.log_weights)[far & absurd].sum()) > 0.01


def _without_scale(result: Result) -> bool:
    """Whether a coordinate has as much mass in each decade as the last, as along x y = 1."""
    draws = result.particles[shuffled_indices(result.log_weights, 500)]
    distances = (draws - draws.median(0).values).abs().sort(0).values
    deciles = distances[300:451:50]
    return result.ess > 100 and bool((deciles[1:] > 4 * deciles[:-1]).all(0).any())
