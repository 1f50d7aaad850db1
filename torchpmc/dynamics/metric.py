"""A linear map that makes a target look like a standard normal, learned from a population."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .gradient import Gradient, force_of

MAX_DENSE_DIM = 1000  # above this, finding the axes costs more than most gradients save
MAX_STRETCH = 1e3  # in one update, so that a window in which nothing moved does little harm
SLIGHT_STRETCH = 0.25  # as a log: an axis of less does not repay its products at every step


class Metric(NamedTuple):
    """x = centre + scales · (z, stretched by `lengths` along the orthonormal `axes [dim, k]`)."""

    centre: Tensor
    scales: Tensor
    axes: Tensor | None = None
    lengths: Tensor | None = None

    @classmethod
    def of_matrix(cls, centre: Tensor, scales: Tensor, matrix: Tensor) -> Metric:
        """The metric with the covariance of centre + scales · (matrix z)."""
        axes, lengths, _ = torch.linalg.svd(matrix)
        return cls(centre, scales, axes.contiguous(), lengths)

    @property
    def log_volume(self) -> float:
        turn = 0.0 if self.lengths is None else float(self.lengths.log().sum())
        return float(self.scales.log().sum()) + turn

    def points(self, white: Tensor) -> Tensor:
        stretched = self.stretching()(white.flatten(0, -2)).view(white.shape)
        return torch.addcmul(self.centre, stretched, self.scales)

    def white(self, points: Tensor) -> Tensor:
        return self.stretching(-1)((points - self.centre) / self.scales)

    def stretching(self, power: int = 1) -> Callable[[Tensor], Tensor]:
        """The stretch of rows, which is its own transpose, or else its inverse."""
        if (axes := self.axes) is None or self.lengths is None:
            return lambda rows: rows
        changes = (axes * (self.lengths**power - 1)).T
        if 2 * len(changes) < len(axes):
            return lambda rows: torch.addmm(rows, rows @ axes, changes)
        whole = axes @ changes + axes.new_ones(len(axes)).diag()
        return lambda rows: rows @ whole

    def whitened(self, gradient: Gradient) -> Gradient:
        """The gradient as a function of z. The density leaves out `log_volume`."""
        return _Whitened(self, gradient)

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
        if not dense or len(centre) > MAX_DENSE_DIM:
            axes, lengths = white.new_empty(len(centre), 0), white.new_empty(0)
        else:
            axes, lengths = _principal_axes(white / stretch, slopes * stretch)
        change = max([change, *lengths.log().abs().tolist()])
        return self._replace(centre=centre)._followed_by(stretch, axes, lengths), change

    def _followed_by(self, stretch: Tensor, axes: Tensor, lengths: Tensor) -> Metric:
        """Our stretch A, then the diagonal S, then B along `axes`, as S times S⁻¹ A S B.

        That is the identity outside the span of a few vectors, so the work is done within that.
        """
        old = axes[:, :0] if self.axes is None else self.axes.double()
        changes = lengths[:0] if self.lengths is None else self.lengths.double() - 1
        left, right = old / stretch[:, None], old * stretch[:, None]
        basis = torch.linalg.qr(torch.cat([left, right, axes], 1)).Q
        left, right, axes = basis.T @ left, basis.T @ right, basis.T @ axes
        one = basis.new_ones(basis.shape[1]).diag()
        product = (one + left * changes @ right.T) @ (one + axes * (lengths - 1) @ axes.T)
        turns, lengths, _ = torch.linalg.svd(product)
        common = lengths.median() if len(lengths) == len(basis) else 1.0
        scales, lengths = self.scales * (stretch * common).to(self.scales), lengths / common
        if not (clear := lengths.log().abs() > SLIGHT_STRETCH).any():
            return Metric(self.centre, scales)
        lengths = lengths[clear].to(scales).clamp_min(torch.finfo(scales.dtype).eps)
        return Metric(self.centre, scales, (basis @ turns[:, clear]).to(scales), lengths)


class _Whitened:
    def __init__(self, metric: Metric, gradient: Gradient) -> None:
        self._metric, self._stretched = metric, metric.stretching()
        self._gradient, self._force = gradient, force_of(gradient)

    def __call__(self, white: Tensor) -> tuple[Tensor, Tensor]:
        levels, slopes = self._gradient(self._points(white))
        return levels, self._stretched(slopes * self._metric.scales)

    def force(self, white: Tensor) -> Tensor:
        return self._stretched(self._force(self._points(white)) * self._metric.scales)

    def _points(self, white: Tensor) -> Tensor:
        return torch.addcmul(self._metric.centre, self._stretched(white), self._metric.scales)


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
