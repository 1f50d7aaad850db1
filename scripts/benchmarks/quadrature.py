"""Exact evidences of models with up to three free coordinates, in NumPy alone."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

DEPTH = 22.0  # of log density below the top, past which a slice of the grid is dropped


def integrate(log_density: Callable[..., np.ndarray], dim: int) -> tuple[float, float]:
    """The log integral and the first coordinate's mean, by the trapezoid rule.

    The grid starts on ±30. Each axis drops its empty slices, and is refined until it resolves.
    """
    steps, axes = [0.5] * dim, [np.arange(-30, 30, 0.5)] * dim
    while True:
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(log_density(*np.ix_(*axes)), nan=-1e300, neginf=-1e300)
        profiles = [np.moveaxis(logs, k, 0).reshape(len(axes[k]), -1).max(1) for k in range(dim)]
        bends = [np.abs(np.diff(np.pad(each, 1, "edge"), 2)) for each in profiles]
        slack, coarse = sum(b[p.argmax()] for p, b in zip(profiles, bends, strict=True)) / 4, False
        for k, (profile, bend) in enumerate(zip(profiles, bends, strict=True)):
            peaks = (profile >= np.roll(profile, 1)) & (profile >= np.roll(profile, -1))
            near = profile + np.where(peaks, bend / 4, 0) > logs.max() - DEPTH - slack
            # Along an oblique ridge the profile is smooth, though the slices are not resolved.
            line = np.moveaxis(logs, k, -1)[tuple(np.delete(_top(logs), k))]
            across = np.abs(np.diff(np.pad(line, 1, "edge"), 2))[line.argmax()]
            if max(bend[peaks & near].max(), across) > 1 or steps[k] > 0.3:
                kept = axes[k][near | np.roll(near, 1) | np.roll(near, -1)]
                steps[k], coarse = steps[k] / 2, True
                axes[k] = np.sort(np.r_[kept - steps[k] / 2, kept + steps[k] / 2])
                break
        if not coarse:
            total = special.logsumexp(logs)
            masses = np.exp(logs - total).reshape(len(axes[0]), -1).sum(1)
            return float(total + np.log(steps).sum()), float(masses @ axes[0])


def _top(logs: np.ndarray) -> tuple[int, ...]:
    return np.unravel_index(logs.argmax(), logs.shape)


def mixed_model(
    y: np.ndarray, designs: list[np.ndarray], mean_sd: float
) -> Callable[..., np.ndarray]:
    """log p(y | scales) for y = mean + Σ_k scale_k Z_k u_k, where the Z_k Z_kᵀ commute."""
    grams = [design @ design.T for design in designs]
    axes = np.linalg.eigh(sum(np.pi**k * gram for k, gram in enumerate(grams)))[1]
    values = np.stack([np.einsum("ij,ij->j", axes, gram @ axes) for gram in grams], 1)
    strata, which = np.unique(values.round(9).clip(0), axis=0, return_inverse=True)
    data, ones = axes.T @ y, axes.sum(0)
    sums = [np.bincount(which.ravel(), each) for each in (None, data**2, data * ones, ones**2)]

    def log_likelihood(*scales: np.ndarray) -> np.ndarray:
        log_det = squares = cross = precision = 0.0
        for loads, count, yy, y1, one in zip(strata, *sums, strict=True):
            variance = sum(
                load * scale**2 for load, scale in zip(loads, scales, strict=True) if load
            )
            log_det, squares = log_det + count * np.log(variance), squares + yy / variance
            cross, precision = cross + y1 / variance, precision + one / variance
        shrunk = cross**2 / (precision + mean_sd**-2)
        log_det = log_det + np.log1p(precision * mean_sd**2) + len(y) * np.log(2 * np.pi)
        # Where the difference has lost its digits, the variances are far too small to have mass.
        misfit = np.where(squares - shrunk > 1e-9 * squares, squares - shrunk, np.inf)
        return -0.5 * (log_det + misfit)

    return log_likelihood


def poisson_log_normal(y: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """log p(y) for counts whose log rates are normal."""
    total, nodes = 0.0, np.linspace(-4.5, 4.5, 61)
    for count, repeats in zip(*np.unique(y, return_counts=True), strict=True):
        rate = special.wrightomega(mean + scale**2 * count + 2 * np.log(scale)).real / scale**2
        mode = np.where(scale > 1, (np.log(rate) - mean) / scale, scale * (count - rate))
        width = (1 + scale**2 * rate) ** -0.5
        z = mode[..., None] + width[..., None] * np.sinh(nodes)
        log_rate = mean[..., None] + scale[..., None] * z
        logs = count * log_rate - np.exp(log_rate) - z**2 / 2 + np.log(np.cosh(nodes) * 0.15)
        own = special.logsumexp(logs, -1) + np.log(width) - 0.5 * np.log(2 * np.pi)
        total = total + repeats * (own - special.gammaln(count + 1))
    return total


def negative_binomial(y: np.ndarray, mean: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """log p(y), with no difference of large numbers at a huge shape."""
    rising = sum((y > k).sum() * np.log1p(k / shape) for k in range(int(y.max())))
    fit = y.sum() * np.log(mean) - (y.sum() + len(y) * shape) * np.log1p(mean / shape)
    return rising + fit - special.gammaln(y + 1).sum()
