"""Moving a Laplace fit from the mode to the bulk, by gradients.

In many dimensions a slight skew on every axis puts the mass far from the mode, where importance
weights are too uneven to lead EM. Gradients at draws from the fit are not: their mean and their
regression on the draws give a Newton step for the closest normal in the variational sense,

    Σ⁻¹ ← -E[∇² log π],    μ ← μ + Σ E[∇ log π]

(Opper and Archambeau 2009, "The variational Gaussian approximation revisited").
"""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.randomness import standard_normal
from ..evaluator import Evaluator
from . import tuning
from .peaks import Peaks


def moved_to_bulk(evaluator: Evaluator, peaks: Peaks) -> Peaks:
    """The peaks, with the points and frames of the heaviest smooth ones moved to their bulk."""
    if evaluator.dim < tuning.MIN_VARIATIONAL_DIM or not evaluator.has_gradients:
        return peaks
    points, frames = peaks.points.clone(), peaks.frames.clone()
    for row in torch.nonzero(peaks.smooth)[: tuning.MAX_VARIATIONAL_MODES, 0].tolist():
        points[row], frames[row] = _closest_normal(evaluator, points[row], frames[row])
    return peaks._replace(points=points, frames=frames)


def _closest_normal(evaluator: Evaluator, centre: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
    half = standard_normal((tuning.PAIRS_PER_DIM * evaluator.dim, evaluator.dim), centre)
    noise = torch.cat([half, -half])  # mirrored pairs cancel the linear part of the gradient
    regress = torch.linalg.solve(noise.T @ noise, noise.T)
    best, best_spread = (centre, frame), torch.inf
    for _ in range(tuning.MAX_VARIATIONAL_STEPS):
        if not evaluator.has_room(len(noise)):
            break
        heights, gradients = evaluator.slopes(centre + noise @ frame.T)
        spread = float((heights + noise.square().sum(1) / 2).var())  # of the log weights
        if not spread < best_spread or not gradients.isfinite().all():
            break
        best, enough = (centre, frame), spread < 0.1 or spread > 0.9 * best_spread
        if enough:
            break
        best_spread, slopes = spread, gradients @ frame
        curvature = -regress @ slopes
        eigenvalues, rotation = torch.linalg.eigh((curvature + curvature.T) / 2)
        root = rotation / eigenvalues.clamp(0.5, 2.0).sqrt() @ rotation.T
        centre, frame = centre + frame @ root @ root @ slopes.mean(0), frame @ root
    return best
