"""A linear map that makes a target look like a standard normal, learned from a population."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .gradient import Gradient

MAX_DENSE_DIM = 1000  # above this, dim² operations a step outweigh most gradients
MAX_STRETCH = 1e3  # in one update, so that a window in which nothing moved does little harm


class Metric(NamedTuple):
    """x = centre + scales · (rotation z). Without a `rotation` it is diagonal."""

    centre: Tensor
    scales: Tensor
    rotation: Tensor | None = None

    @property
    def log_volume(self) -> float:
        turn = 0.0 if self.rotation is None else float(torch.linalg.slogdet(self.rotation)[1])
        return float(self.scales.log().sum()) + turn

    def points(self, white: Tensor) -> Tensor:
        turned = white if self.rotation is None else white @ self.rotation.T
        return torch.addcmul(self.centre, turned, self.scales)

    def white(self, points: Tensor) -> Tensor:
        scaled = (points - self.centre) / self.scales
        return scaled if self.rotation is None else torch.linalg.solve(self.rotation, scaled.T).T

    def whitened(self, gradient: Gradient) -> Gradient:
        """The gradient as a function of z. The density leaves out `log_volume`."""

        def in_white(white: Tensor) -> tuple[Tensor, Tensor]:
            levels, slopes = gradient(self.points(white))
            slopes = slopes * self.scales
            return levels, slopes if self.rotation is None else slopes @ self.rotation

        return in_white

    def refitted(self, white: Tensor, slopes: Tensor, dense: bool) -> tuple[Metric, float]:
        """The metric for these draws and gradients in z, and the largest log stretch to it.

        Its covariance is the geometric mean of Cov(z) and Cov(∇ log π)⁻¹, as in nutpie (Seyboldt,
        Carlson and Carpenter). That is exact for a normal target wherever the draws lie, so it
        works before the chains have settled.
        """
        centre = self.points(white.mean(0, keepdim=True))[0]
        white, slopes = (white - white.mean(0)).double(), (slopes - slopes.mean(0)).double()
        ratios = (white.norm(dim=0) / slopes.norm(dim=0)).sqrt().nan_to_num(1.0, MAX_STRETCH)
        stretch = ratios.clamp(1 / MAX_STRETCH, MAX_STRETCH)
        change = float(stretch.log().abs().max())
        if self.rotation is None:
            metric = Metric(centre, self.scales * stretch.to(centre))
        else:
            metric = Metric(centre, self.scales, self.rotation * stretch.to(centre))
        if not dense or len(centre) > MAX_DENSE_DIM:
            return metric, change
        axes, lengths = _principal_axes(white / stretch, slopes * stretch)
        if not len(lengths):
            return metric, change
        turn = (axes * (lengths - 1) @ axes.T + axes.new_ones(len(axes)).diag()).to(centre)
        rotation = turn if metric.rotation is None else metric.rotation @ turn
        return metric._replace(rotation=rotation), max(change, float(lengths.log().abs().max()))


def _principal_axes(white: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
    """The axes along which the geometric mean differs from 1 by more than noise, and its sds."""
    count, dim = white.shape
    size = white.norm(dim=0).median().clamp_min(1e-150)
    ridge = dim / count * 0.1 * torch.eye(dim, dtype=white.dtype, device=white.device)
    spread, steepness = ((each / size).T @ (each / size) + ridge for each in (white, slopes))
    root, failed = torch.linalg.cholesky_ex(steepness)
    if failed or not (inner := root.T @ spread @ root).isfinite().all():
        return white.new_empty(dim, 0), white.new_empty(0)
    values, vectors = torch.linalg.eigh(inner)
    half = torch.linalg.solve_triangular(
        root.T, vectors * values.clamp_min(1e-30) ** 0.25, upper=True
    )
    variances, axes = torch.linalg.eigh(half @ half.T)
    logs = variances.clamp(MAX_STRETCH**-2, MAX_STRETCH**2).log()
    # Noise reaches the Marchenko-Pastur edge, but only that of the gradients' nonlinear part.
    linear = float(
        (
            (white * slopes).sum(0).square() / (white.square().sum(0) * slopes.square().sum(0))
        ).nanmean()
    )
    clear = logs.abs() > 2 * math.log1p(math.sqrt(max(1 - linear, 0.0) * dim / count))
    return axes[:, clear], (logs[clear] / 2).exp()
