"""How the run went: mixture weights, convergence and the weights' tail or the chains."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from ...core.diagnostics import Iteration, pareto_k_limit
from ...core.weights import normalized
from ..entries import Entry
from ..estimates import blocks
from ..record import Record
from .style import BLUE, GREY, ORANGE, RED, add_title, literal, new_figure

_NAMED_KERNELS = 10  # as many as there are clearly different colours
_COLOURED_CHAINS = 4  # more would hide each other


def alpha(history: Sequence[Iteration]) -> Figure:
    """A line for each kernel while it exists. The heaviest are named, and the rest are grey."""
    curves: dict[str, np.ndarray] = {}
    for position, iteration in enumerate(history):
        for name, weight in zip(iteration.kernel_names, iteration.kernel_weights, strict=True):
            if name not in curves:
                curves[name] = np.full(len(history), np.nan)
            curves[name][position] = weight
    ranking = sorted(curves, key=lambda k: -np.nanmax(curves[k]) - np.nan_to_num(curves[k][-1]))
    named = [name for name in curves if name in ranking[:_NAMED_KERNELS]]
    figure = new_figure(7.5, 4)
    axes, steps = figure.add_subplot(), [iteration.index for iteration in history]
    lines = [
        axes.plot(steps, curves[name], color=colormaps["tab10"](at), marker=_marker(history))[0]
        for at, name in enumerate(named)
    ]
    labels = [f" {literal(name)}" for name in named]  # a legend skips labels that start with "_"
    if rest := ranking[_NAMED_KERNELS:]:
        others = np.stack([curves[name] for name in rest], axis=1)
        lines.append(axes.plot(steps, others, ".-", color="0.8", lw=0.7, ms=2, zorder=1)[0])
        labels.append(f" {len(rest)} more")
    figure.legend(lines, labels, loc="outside right upper", frameon=False, fontsize=9)
    axes.set_ylabel("mixture weight α")
    _by_iteration(axes)
    return figure


def convergence(result: Record) -> Figure:
    """The ESS per draw, the KL estimate and the log evidence of each iteration's own draws.

    Iterations differ in size, so the ESS itself would fall whenever the last one is small.
    """
    history = result.history
    kls = [each.kl for each in history]
    # Chains repeat their last evidence until they anneal again.
    runs = (next(same) for _, same in itertools.groupby(history, lambda each: each.log_evidence))
    weighed = [each for each in runs if np.isfinite(each.log_evidence)]
    weighed = [] if math.isnan(result.log_evidence) else weighed
    count = 1 + bool(np.isfinite(kls).any()) + bool(weighed)  # chains have no weights to give these
    figure = new_figure(max(5.5, 3.5 * count), 3.5)
    ess = figure.add_subplot(1, count, 1)
    steps, marker = [each.index for each in history], _marker(history)
    ess.plot(steps, [each.ess / each.num_particles for each in history], c=BLUE, marker=marker)
    ess.set_ylabel("ESS per draw")
    ess.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.3g}%")
    _by_iteration(ess)
    if np.isfinite(kls).any():
        kl = figure.add_subplot(1, count, 2)
        kl.plot(steps, kls, color=BLUE, marker=marker)
        kl.set_ylabel("KL estimate")
        _by_iteration(kl)
    if weighed:
        _evidence(axes := figure.add_subplot(1, count, count), weighed)
    if len(weighed) > 1:
        value, error = result.log_evidence, 2 * result.log_evidence_se
        axes.axhspan(value - error, value + error, color=ORANGE, alpha=0.4, label="the result")
        axes.legend(frameon=False, fontsize=8)
    add_title(figure, result, 0, 0, f"ESS {result.ess:,.0f} in all")
    return figure


def chains(result: Record, found: Sequence[Entry]) -> Figure:
    """Each entry's ESS, and the paths and means of the chains for the entry with the lowest."""
    sizes = torch.cat([(block.sd / block.se).square() for block in blocks(result, found)])
    worst, count = found[int(sizes.nan_to_num(torch.inf).argmin())], result.num_chains
    block = next(blocks(result, [worst]))
    draws = (block.mean + block.deviations[0]).cpu().numpy()
    paths = draws[: len(draws) // count * count].reshape(-1, count)
    figure = new_figure(10.5, 3.4)
    every, trace, means = figure.subplots(1, 3)
    ranked = sizes[sizes.isfinite()].sort().values.cpu().numpy()
    every.plot(1 + np.arange(len(ranked)), ranked, ".", color=BLUE)
    every.axhline(len(draws), ls="--", color=GREY, label="draws")
    every.set(xlabel="entry, slowest first", ylabel="effective sample size", ylim=(0, None))
    every.legend(frameon=False)
    trace.plot(paths, color="0.8", lw=0.5)
    trace.plot(paths[:, :_COLOURED_CHAINS], lw=1)
    trace.set(xlabel="draw", ylabel=literal(worst.label))
    trace.set_title(f"{count} chains of the slowest entry", fontsize=10)
    means.errorbar(range(count), paths.mean(0), paths.std(0), fmt=".", color=BLUE, elinewidth=0.6)
    means.axhline(float(block.mean), color=GREY, lw=0.8)
    means.set(xlabel="chain", ylabel="mean ± sd")
    means.sharey(trace)
    for axes in figure.axes:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def weight_tail(result: Record) -> Figure:
    """How often large weights occur, and how much of the total the heaviest particles hold."""
    weights = np.sort(normalized(result.log_weights).cpu().numpy())[::-1]
    count = len(weights)
    ranks = np.unique(np.geomspace(1, np.count_nonzero(weights), 400).round().astype(int))
    shares, sizes = ranks / count, count * weights[ranks - 1]
    figure = new_figure(9, 3.7)
    tail, held = figure.add_subplot(1, 2, 1), figure.add_subplot(1, 2, 2)
    left = 0.1
    tail.set(
        xscale="log", yscale="log", xlim=(left, max(10, 3 * sizes[0])), ylim=(0.5 / count, 1.5)
    )
    tail.plot(sizes, shares, ".", color=BLUE, markersize=4)
    # A Pareto tail of shape k falls with slope -1/k. This one starts where the fitted tail does.
    start = np.searchsorted(ranks, min(ranks[-1] / 5, 3 * ranks[-1] ** 0.5))
    limit = pareto_k_limit(result.ess)
    guide = sizes[start] * (shares[start] / shares[: start + 1]) ** limit
    tail.plot(guide, shares[: start + 1], "--", color=RED, label=f"slope at k = {limit:.2g}")
    tail.set(xlabel="weight / mean weight", ylabel="share of particles at least as heavy")
    tail.set_title(f"Pareto k = {result.pareto_k:.2f}", fontsize=10)
    tail.legend(frameon=False, loc="lower left")
    held.semilogx(shares, weights.cumsum()[ranks - 1], ".-", color=BLUE, markersize=3)
    even = np.geomspace(1 / count, 1, 100)
    held.plot(even, even, "--", color=GREY, label="equal weights")
    held.set(xlabel="share of particles, heaviest first", ylabel="share of the total weight")
    held.yaxis.set_major_formatter(PercentFormatter(1))
    held.set_title(f"ESS {result.ess:,.0f} of {count:,}", fontsize=10)
    held.legend(frameon=False)
    return figure


def _evidence(axes: Axes, history: Sequence[Iteration]) -> None:
    steps, logs, errors = np.array(
        [(each.index, each.log_evidence, 2 * each.log_evidence_se) for each in history]
    ).T
    axes.errorbar(steps, logs, errors, color=BLUE, marker=_marker(history), elinewidth=0.8)
    _by_iteration(axes, from_zero=False)
    axes.set_ylabel("log evidence ± 2 se")
    axes.ticklabel_format(axis="y", useOffset=False)
    # Early estimates can be thousands too low, which would flatten the ones that matter.
    late = slice(len(history) // 2, None)
    low, high = (logs - errors)[late].min(), (logs + errors)[late].max()
    margin = max(5 * (high - low), 1e-3)
    if np.isfinite(margin) and logs.min() < low - margin:
        axes.set_ylim(low - margin, max(logs.max(), high) + margin / 5)


def _marker(history: Sequence[Iteration]) -> str:
    return "." if len(history) <= 60 else ""


def _by_iteration(axes: Axes, from_zero: bool = True) -> None:
    axes.set_xlabel("iteration")
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)
    if from_zero:
        axes.set_ylim(0, max(1.05 * axes.dataLim.y1, 0.01))
