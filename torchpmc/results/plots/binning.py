"""An axis and bins for each entry, whatever its scale and tails."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..formatting import number

_LOG = "log₁₀ "  # marks a positive entry that spans too many powers of ten for a linear axis


@dataclass(frozen=True)
class Binned:
    """One entry on its axis. `bins` holds each particle's bin, or -1 if it is off the axis."""

    label: str
    edges: np.ndarray
    bins: np.ndarray
    whole: bool  # one bin for each whole number
    origin: float
    unit: float
    logarithmic: bool = False

    def place(self, value: float) -> float:
        """Where a value falls on the axis."""
        if self.logarithmic:
            value = math.log10(value) if value > 0 else -math.inf
        return (value - self.origin) / self.unit

    @property
    def size(self) -> int:
        return len(self.edges) - 1

    @property
    def centres(self) -> np.ndarray:
        return (self.edges[1:] + self.edges[:-1]) / 2


def binned(
    name: str, values: np.ndarray, weights: np.ndarray, size: int, logarithmic: bool = True
) -> Binned:
    """About `size` bins over the bulk of the weighted `values`, or else of their logarithms."""
    usable = np.isfinite(values) & (weights > 0)
    low, high = _range(values[usable], weights[usable]) if usable.any() else (0.0, 0.0)
    integers = bool(np.all(values[usable] == np.round(values[usable])))
    if not integers and low < high and values[usable].min() > 0:
        crowded = weights[usable & (values < low + (high - low) / 25)].sum() > 0.5
        if crowded and high > 100 * low and logarithmic:
            logs = np.log10(np.where(usable, values, np.nan))
            return replace(binned(_LOG + name, logs, weights, size, False), logarithmic=True)
    whole = low == high or (integers and high - low < 2**40)
    if whole:  # bins of equal numbers of integers, so that none is a gap or a spike
        step = math.ceil((high - low + 1) / size)
        edges = step * np.arange(math.ceil((high - low + 1) / step) + 1) - 0.5
    else:
        edges = np.linspace(0, high - low, size + 1)
    inside = usable & (values >= low) & (values <= high)
    bins = np.searchsorted(edges[1:-1], values - low, side="right")
    label, origin, unit = _units(name, low, high)
    return Binned(
        label, (edges + (low - origin)) / unit, np.where(inside, bins, -1), whole, origin, unit
    )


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
