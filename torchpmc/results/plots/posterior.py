"""Weighted histograms of the parameters, alone and in pairs."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.weights import normalized
from ..formatting import number
from ..record import Record
from .binning import Binned, binned
from .shown import Shown
from .style import BLUE, GREY, ORANGE, add_title, new_figure

_CONTOUR_MASSES = (0.9, 0.5)


def corner(result: Record, chosen: Sequence[Shown], total: int) -> Figure:
    """Marginals on the diagonal; below it, pairs with contours around 50% and 90% of the mass."""
    weights, bins = _binned_entries(result, chosen)
    count = len(bins)
    side = max(4.5, 1.45 * count + 0.8)
    figure = new_figure(side, side if count > 1 else 3.2)
    grid = figure.add_gridspec(count, count)
    for row, upright in enumerate(bins):
        for column, across in enumerate(bins[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if column == row:
                _histogram(axes, across, weights)
                _interval(axes, across, chosen[row])
                axes.set_title(f"{chosen[row].label}\n{_interval_text(chosen[row])}", fontsize=9)
            else:
                _pair(axes, across, upright, weights)
                _label(axes.yaxis, upright, chosen[row], shown=column == 0)
            _label(axes.xaxis, across, chosen[column], shown=row == count - 1)
    figure.align_labels()
    add_title(figure, result, count, total, "Medians and 90% intervals")
    return figure


def marginals(result: Record, chosen: Sequence[Shown], total: int) -> Figure:
    """A small histogram for each entry."""
    weights, bins = _binned_entries(result, chosen)
    columns = math.ceil(math.sqrt(len(bins)))
    rows = math.ceil(len(bins) / columns)
    figure = new_figure(1.7 * columns, 1.35 * rows + 0.3)
    grid = figure.add_gridspec(rows, columns)
    for position, entry in enumerate(bins):
        axes = figure.add_subplot(grid[position])
        _histogram(axes, entry, weights)
        _label(axes.xaxis, entry, chosen[position], shown=True)
    add_title(figure, result, len(bins), total)
    return figure


def _binned_entries(result: Record, chosen: Sequence[Shown]) -> tuple[np.ndarray, list[Binned]]:
    weights = normalized(result.log_weights).cpu().numpy()
    size = int(np.clip(2 * result.ess ** (1 / 3), 12, 40))
    return weights, [binned(each.axis_label, each.draws(result), weights, size) for each in chosen]


def _interval(axes: Axes, entry: Binned, each: Shown) -> None:
    low, _, median, _, high = each.quantiles
    for value, style in ((low, ":"), (median, "--"), (high, ":")):
        if math.isfinite(place := entry.place(value)):
            axes.axvline(place, color=BLUE, ls=style, lw=0.9)


def _interval_text(each: Shown) -> str:
    low, _, median, _, high = each.quantiles
    scale = min(median - low, high - median) or high - low
    below, above = (number(gap, gap, 2) for gap in (median - low, high - median))
    return f"${number(median, scale, 2)}_{{-{below}}}^{{+{above}}}$".replace("e-", "e{-}")


def _histogram(axes: Axes, entry: Binned, weights: np.ndarray) -> None:
    off_axis, *masses = np.bincount(entry.bins + 1, weights, entry.size + 1)
    if entry.whole:
        axes.bar(entry.centres, masses, 0.8 * np.diff(entry.edges), color=BLUE, alpha=0.6)
    else:
        axes.stairs(masses, entry.edges, fill=True, color=BLUE, alpha=0.6)
    if off_axis >= 0.01:
        note = f"{off_axis:.0%} off axis"
        axes.text(1, 1, note, transform=axes.transAxes, ha="right", va="top", size=7, color=GREY)
    axes.set(yticks=[], ylim=(0, 1.15 * max(masses) or 1))
    axes.spines[["left", "top", "right"]].set_visible(False)


def _pair(axes: Axes, across: Binned, upright: Binned, weights: np.ndarray) -> None:
    inside = (across.bins >= 0) & (upright.bins >= 0)
    cells = upright.bins[inside] * across.size + across.bins[inside]
    masses = np.bincount(cells, weights[inside], upright.size * across.size).astype(float)
    masses = masses.reshape(upright.size, across.size)
    if not (across.whole or upright.whole):
        masses = _smoothed(_smoothed(masses).T).T
        if levels := _contour_levels(masses):
            axes.contour(
                across.centres, upright.centres, masses, levels, colors=BLUE, linewidths=0.8
            )
    shades = np.ma.masked_equal(masses, 0)
    top = 1.2 * masses.max() or 1
    axes.pcolormesh(across.edges, upright.edges, shades, cmap="Blues", vmin=0, vmax=top)


def _smoothed(masses: np.ndarray) -> np.ndarray:
    padded = np.pad(masses, [(1, 1), (0, 0)], mode="edge")
    return (padded[:-2] + 2 * masses + padded[2:]) / 4


def _contour_levels(masses: np.ndarray) -> list[float]:
    """Heights that enclose the given shares of all the mass, counting what is off the axes."""
    ordered = np.sort(masses, axis=None)[::-1]
    places = np.searchsorted(ordered.cumsum(), _CONTOUR_MASSES)
    heights = {float(ordered[place]) for place in places if place < len(ordered)}
    return sorted(height for height in heights if ordered[-1] < height < ordered[0])


def _label(axis: Axis, entry: Binned, each: Shown, shown: bool) -> None:
    """Ticks, text and limits, and a line at the true value."""
    axes, low, high = axis.axes, entry.edges[0], entry.edges[-1]
    across, width = axis is axes.xaxis, high - low
    if each.truth is not None:
        place = entry.place(each.truth)
        if low - width <= place <= high + width:  # any further would squeeze the posterior
            (axes.axvline if across else axes.axhline)(place, color=ORANGE, lw=1.2)
            low, high = min(low, place - width / 30), max(high, place + width / 30)
        elif not len(axes.get_yticks()):
            note = f"true {each.truth:.3g}, off axis"
            axes.text(0, 1, note, transform=axes.transAxes, va="top", size=7, color=ORANGE)
    (axes.set_xlim if across else axes.set_ylim)(low, high)
    axis.set_major_locator(MaxNLocator(3, integer=entry.whole, min_n_ticks=2 - entry.whole))
    axis.set_tick_params(labelsize=8, label1On=shown)
    if shown:
        axis.set_label_text(entry.label, fontsize=9)
