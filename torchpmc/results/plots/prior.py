"""The prior predictive check: what a model expects before it has seen the data."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ...core.errors import PMCError
from ...targets import PyroTarget
from . import predictive
from .binning import binned
from .style import BLUE, GREY, ORANGE, literal, new_figure

_STATISTICS = {"mean": np.mean, "sd": np.std, "maximum": np.max}  # of each simulated data set
_WIDE = 20  # times the usual size of a value; with more beyond it, a linear axis shows one bar


def check(target: PyroTarget, draws: Mapping[str, Tensor]) -> Figure:
    """For the largest observed sites, the simulated values, and statistics of each data set."""
    data: dict[str, Tensor] = {}
    with suppress(PMCError):  # a model that was given no outcome
        data = {k: v.cpu() for k, v in target.observations().items() if k in draws}
    data = {k: v for k, v in data.items() if v.shape == draws[k].shape[1:]}
    last = list(draws)[-1]
    data = data or {last: torch.full(draws[last].shape[1:], torch.nan)}
    sites = predictive.tables(data, {name: draws[name].cpu() for name in data}, keep_empty=True)
    names = sorted(sites, key=lambda name: -len(sites[name][0]))[: predictive.SITES]
    figure = new_figure(11, 2.8 * len(names) + 0.4)
    grid = figure.subplots(len(names), 4, squeeze=False, width_ratios=(2, 1, 1, 1))
    for name, (first, *others) in zip(names, grid, strict=True):
        seen, simulated = sites[name]
        size = float(np.abs(np.nan_to_num(seen)).mean())
        _panel(first, literal(name), simulated.ravel(), seen, size)
        for axes, (word, statistic) in zip(others, _STATISTICS.items(), strict=True):
            with np.errstate(all="ignore"):
                label, own = f"{word} of {literal(name, 14)}", statistic(seen, keepdims=True)  # type: ignore[operator]
                _panel(axes, label, statistic(simulated, axis=1), own, size)  # type: ignore[operator]
            axes.set_visible(len(seen) > 1)
    grid[0, 0].legend(frameon=False, fontsize=8)
    title = f"{len(draws[last]):,} data sets simulated from the prior"
    figure.suptitle(title, fontsize=10, color=GREY)
    return figure


def _panel(axes: Axes, name: str, simulated: np.ndarray, seen: np.ndarray, size: float) -> None:
    """`size` is that of a usual observation."""
    seen, usable = seen[np.isfinite(seen)], simulated[np.isfinite(simulated)]
    if len(usable):
        middle, far = np.quantile(np.abs(usable), [0.5, 0.95], method="nearest")
        # A vague prior spans many powers of ten, of either sign.
        if far > _WIDE * max(size, middle or 1):
            unit, name = 10 ** np.round(np.log10(size or middle or 1)), f"{name}\n(log scale)"
            simulated, seen = np.arcsinh(simulated / unit), np.arcsinh(seen / unit)
            places = np.r_[np.quantile(np.arcsinh(usable / unit), [0.01, 0.99]), seen]
            edges = np.linspace(places.min(), places.max() + 1e-6, 41)
            inside = (edges[0] <= simulated) & (simulated <= edges[-1])
            _logarithmic_ticks(axes, float(unit), *edges[[0, -1]].tolist())
        else:
            entry = binned(name, simulated, np.ones(len(simulated)), 30, logarithmic=False)
            name, edges, inside = entry.label, entry.edges, entry.bins >= 0
            simulated, seen = ((each - entry.origin) / entry.unit for each in (simulated, seen))
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=entry.whole, min_n_ticks=1))
        shares = np.histogram(simulated[inside], edges)[0] / len(simulated)
        axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.5, label="simulated")
        if (lost := 1 - inside.mean()) >= 0.025:
            axes.set_title(f"{lost:.0%} off axis or not finite", fontsize=8, color=GREY)
        if len(seen) > 1:
            width = edges[1] - edges[0]
            steps = np.floor((seen - edges[0]) / width)
            places, counts = np.unique(steps, return_counts=True)
            centres = edges[0] + (places + 0.5) * width
            axes.bar(centres, counts / len(seen), 0.4 * width, color=ORANGE, label="data")
        elif len(seen):
            axes.axvline(seen[0], color=ORANGE, label="data")
    axes.set(xlabel=name, yticks=[])
    axes.tick_params(labelsize=8)
    axes.spines[["left", "top", "right"]].set_visible(False)


def _logarithmic_ticks(axes: Axes, unit: float, low: float, high: float) -> None:
    """For an axis of asinh(value / unit) from `low` to `high`."""
    decades = (high - low) / np.log(10)
    step = max(1, round(decades / 3))
    sizes = unit * 10.0 ** np.arange(step * (step > 1), min(decades + 2, 290), step)
    values = np.r_[-sizes[::-1], 0, sizes]
    axes.set_xticks(
        np.arcsinh(values / unit),
        [f"{value:.4g}".replace("e+0", "e").replace("e+", "e") for value in values],
    )
    axes.set_xlim(low - (high - low) / 40, high + (high - low) / 40)
