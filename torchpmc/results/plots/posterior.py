"""Weighted histograms of the parameters, alone and in pairs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ...core.weights import normalized
from ..entries import Entry
from ..formatting import number
from ..record import Record
from .style import BLUE, GREY, RED, literal, new_figure

_CONTOUR_MASSES = (0.9, 0.5)
_LOG = "log₁₀ "  # marks a positive entry that spans too many powers of ten for a linear axis


@dataclass(frozen=True)
class Binned:
    """One entry on its axis. `bins` holds each particle's bin, or -1 if it is off the axis."""

    label: str
    edges: np.ndarray
    bins: np.ndarray
    whole: bool  # one bin for each whole number

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


def corner(result: Record, chosen: Sequence[Entry], total: int) -> Figure:
    """Marginals on the diagonal; below it, pairs with contours around 50% and 90% of the mass."""
    weights, binned = _binned_entries(result, chosen)
    count = len(binned)
    side = max(4.5, 1.35 * count + 0.8)
    figure = new_figure(side, side if count > 1 else 3.2)
    grid = figure.add_gridspec(count, count)
    for row, upright in enumerate(binned):
        for column, across in enumerate(binned[: row + 1]):
            axes = figure.add_subplot(grid[row, column])
            if column == row:
                _histogram(axes, across, weights)
            else:
                _pair(axes, across, upright, weights)
                _label(axes.yaxis, upright, shown=column == 0)
            _label(axes.xaxis, across, shown=row == count - 1)
            if column == row < count - 1:
                axes.set_title(across.label, fontsize=9)
    figure.align_labels()
    _title(figure, result, count, total)
    return figure


def marginals(result: Record, chosen: Sequence[Entry], total: int) -> Figure:
    """A small histogram for each entry."""
    weights, binned = _binned_entries(result, chosen)
    columns = math.ceil(math.sqrt(len(binned)))
    rows = math.ceil(len(binned) / columns)
    figure = new_figure(1.7 * columns, 1.35 * rows + 0.3)
    grid = figure.add_gridspec(rows, columns)
    for position, entry in enumerate(binned):
        axes = figure.add_subplot(grid[position])
        _histogram(axes, entry, weights)
        _label(axes.xaxis, entry, shown=True)
    _title(figure, result, len(binned), total)
    return figure


def _title(figure: Figure, result: Record, shown: int, total: int) -> None:
    parts = [] if result.reliable else ["Not reliable: see the summary"]
    parts += [f"{shown} of {total:,} entries"] if shown < total else []
    if parts:
        figure.suptitle(". ".join(parts), fontsize=10, color=GREY if result.reliable else RED)


def _binned_entries(result: Record, chosen: Sequence[Entry]) -> tuple[np.ndarray, list[Binned]]:
    weights = normalized(result.log_weights).cpu().numpy()
    size = int(np.clip(2 * result.ess ** (1 / 3), 12, 40))
    columns = (entry.column(result.values).double().cpu().numpy() for entry in chosen)
    return weights, [
        _binned(entry.label, column, weights, size)
        for entry, column in zip(chosen, columns, strict=True)
    ]


def _binned(name: str, values: np.ndarray, weights: np.ndarray, size: int) -> Binned:
    usable = np.isfinite(values) & (weights > 0)
    low, high = _range(values[usable], weights[usable]) if usable.any() else (0.0, 0.0)
    integers = bool(np.all(values[usable] == np.round(values[usable])))
    if not integers and low < high and values[usable].min() > 0:
        crowded = weights[usable & (values < low + (high - low) / 25)].sum() > 0.5
        if crowded and high > 100 * low and not name.startswith(_LOG):
            return _binned(_LOG + name, np.log10(np.where(usable, values, np.nan)), weights, size)
    whole = low == high or (integers and high - low < 2**40)
    if whole:  # bins of equal numbers of integers, so that none is a gap or a spike
        step = math.ceil((high - low + 1) / size)
        edges = step * np.arange(math.ceil((high - low + 1) / step) + 1) - 0.5
    else:
        edges = np.linspace(0, high - low, size + 1)
    inside = usable & (values >= low) & (values <= high)
    bins = np.searchsorted(edges[1:-1], values - low, side="right")
    label, origin, unit = _units(literal(name), low, high)
    return Binned(label, (edges + (low - origin)) / unit, np.where(inside, bins, -1), whole)


def _range(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Nearly all the mass, unless a heavy tail would squeeze the bulk into one bin."""
    order = values.argsort()
    cumulative = weights[order].cumsum()
    levels = np.array([0.001, 0.03, 0.97, 0.999]) * cumulative[-1]
    lowest, low, high, highest = values[order[np.searchsorted(cumulative, levels)]]
    margin = 0.35 * (high - low) or math.inf
    inside = values[(values >= max(lowest, low - margin)) & (values <= min(highest, high + margin))]
    return float(inside.min()), float(inside.max())


def _units(name: str, low: float, high: float) -> tuple[str, float, float]:
    """A label, an origin and a unit that keep the tick labels short."""
    width, origin, unit = high - low, 0.0, 1.0
    if width == 0:
        return (name, 0.0, 1.0) if low in range(-999, 1000) else (f"{name}\n− {low:.10g}", low, 1.0)
    if abs(low) > 300 * width:
        text = number(low + width / 2, width, digits=1)
        origin = float(text)
        name += f"\n{'−' if origin > 0 else '+'} {text.lstrip('-')}"
    if not 0.02 <= width < 5000:
        power = max(-300, math.floor(math.log10(width)))
        unit = 10.0**power
        name = f"({name}) / 1e{power}" if origin else f"{name} / 1e{power}"
    return name, origin, unit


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


def _label(axis: Axis, entry: Binned, shown: bool) -> None:
    set_limits = axis.axes.set_xlim if axis is axis.axes.xaxis else axis.axes.set_ylim
    set_limits(entry.edges[0], entry.edges[-1])
    axis.set_major_locator(MaxNLocator(3, integer=entry.whole, min_n_ticks=2 - entry.whole))
    axis.set_tick_params(labelsize=8, label1On=shown)
    if shown:
        axis.set_label_text(entry.label, fontsize=9)
