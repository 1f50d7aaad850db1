"""Draw the counterparts of the paper's Figures 1 to 4, and naive beside Rao-Blackwellised α.

python scripts/reproduce_paper.py [--out DIR] [--quick]
"""

from __future__ import annotations

import argparse
import runpy
import warnings
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal, StudentT

import torchpmc as pmc
from torchpmc.core.randomness import seeded

PAPER = runpy.run_path(str(Path(__file__).parents[1] / "configs" / "paper.py"))
COUNTS = torch.tensor([[60.0, 364.0], [36.0, 240.0]], dtype=torch.float64)
LABELS = ("α₁", "β₀", "β₁")


def alphas(result: pmc.Result) -> torch.Tensor:
    return torch.stack([iteration.alpha for iteration in result.history])


def figure_1() -> Figure:
    proposal = pmc.KernelMixture(PAPER["MIXTURE_COMPONENTS"], [0.6, 0.3, 0.1])
    trainer = pmc.Trainer(1000, 25, adaptation=pmc.MixtureWeights("indicator"), seed=0)
    sums = alphas(trainer.fit(pmc.Target(PAPER["normal_mixture"], 5), proposal)).cumsum(1)
    axes = Figure((6, 4), layout="constrained").subplots()
    axes.plot(sums[:, :2], marker=".", label=["α₁", "α₁ + α₂"])
    axes.hlines([1 / 3, 2 / 3], 0, len(sums) - 1, "grey", "dotted")
    axes.set(xlabel="iteration", ylim=(0, 1), title="Example 1: accumulated weights, N = 1,000")
    axes.legend()
    return axes.figure


def figure_2(count: int, iterations: int) -> Figure:
    normal, walks = PAPER["NORMAL"], PAPER["WALKS"]
    with seeded(0):
        parents, points = normal.sample((2, 25_000))
    logs = [pmc.KernelMixture([walk]).log_prob(points, parents) for walk in walks.values()]
    densities, entropy = torch.stack(logs).exp(), normal.log_prob(points).mean()
    line = np.linspace(0.01, 0.98, 40)
    grid = torch.tensor([(a, b, 1 - a - b) for a in line for b in line if a + b < 0.995])
    divergence = entropy - torch.stack([(alpha @ densities).log().mean() for alpha in grid])
    proposal = pmc.KernelMixture(walks, [0.8, 0.1, 0.1])
    trainer = pmc.Trainer(count, iterations, seed=0)
    path = alphas(trainer.fit(pmc.Target(normal.log_prob, 3), proposal, StudentT(3.0, 0.0, 5.0)))
    axes = Figure((6, 5), layout="constrained").subplots()
    levels = divergence.quantile(torch.linspace(0, 1, 14, dtype=torch.float64) ** 2)
    shades = axes.tricontourf(*grid.T[:2], divergence, levels, cmap="gray", vmax=levels[-2])
    axes.tricontour(*grid.T[:2], divergence, levels, colors="tab:blue", linewidths=0.5)
    axes.plot(*path.T[:2], ".-", color="tab:orange", markersize=4, label="path of α")
    axes.figure.colorbar(shades, label="Kullback divergence", format="%.3f")
    axes.set(xlabel="α₁", ylabel="α₂", title="Example 2: the divergence on the simplex")
    axes.legend()
    return axes.figure


def contingency_results(count: int) -> list[pmc.Result]:
    """The result after each of five iterations."""
    covariance = PAPER["inverse_information"](COUNTS)
    proposal = pmc.KernelMixture(pmc.ladder(covariance, np.geomspace(1.35e-19, 1.54e7, 10)))
    initial = pmc.MultivariateStudentT(4, PAPER["mle"](COUNTS), covariance)
    target = pmc.PyroTarget(PAPER["contingency_table"], COUNTS)
    run = pmc.Trainer(count, 5, seed=0).start(target, proposal, initial)
    with warnings.catch_warnings():  # the first iterations are poor, and the widest steps overflow
        warnings.simplefilter("ignore", pmc.PMCWarning)
        return [run.result() for _ in run]


def draws_of(result: pmc.Result, count: int) -> torch.Tensor:
    return torch.stack(list(result.resample(count).values()), 1)


def figure_3(result: pmc.Result) -> Figure:
    figure, draws = Figure((10, 6), layout="constrained"), draws_of(result, 5000)
    top, bottom = figure.subplots(2, 3)
    for index, (axes, (i, j)) in enumerate(zip(bottom, ((0, 1), (0, 2), (1, 2)), strict=True)):
        top[index].hist(draws[:, index], 40, density=True)
        top[index].set(xlabel=LABELS[index])
        lines = [
            torch.linspace(draws[:, k].min() - 0.05, draws[:, k].max() + 0.05, 60) for k in (i, j)
        ]
        plane = PAPER["mle"](COUNTS).repeat(60 * 60, 1)
        plane[:, [i, j]] = torch.cartesian_prod(*lines).double()
        axes.contourf(*lines, result.target.log_prob(plane).view(60, 60).T, 20, cmap="gray_r")
        axes.plot(draws[:, i], draws[:, j], ".", color="tab:orange", markersize=1.5)
        axes.set(xlabel=LABELS[i], ylabel=LABELS[j])
    figure.suptitle("Example 3: 5,000 resampled points, over slices of the log likelihood")
    return figure


def figure_4(results: list[pmc.Result]) -> Figure:
    figure = Figure((14, 9), layout="constrained")
    for row, result in zip(figure.subplots(4, 5, sharex="col"), results[:4], strict=True):
        draws = draws_of(result, len(result.particles))
        columns = (*draws.T, result.target.log_prob(draws))
        for axes, column, label in zip(row, columns, (*LABELS, "log likelihood"), strict=False):
            axes.hist(column, 40, density=True)
            axes.set(xlabel=label, yticks=[])
        shares = result.log_weights.exp().sort(descending=True).values.cumsum(0)
        row[4].semilogx(torch.arange(1, len(shares) + 1) / len(shares), shares)
        row[4].set(xlabel="heaviest share of particles", ylabel="share of weight")
        row[0].set_ylabel(f"iteration {len(result.history)}")
    figure.suptitle("Example 3: the first four iterations")
    return figure


def naive_beside_rao_blackwell(count: int) -> Figure:
    figure, scales = Figure((9, 4), layout="constrained"), [2, 8, 32]
    target = pmc.Target(lambda x: Normal(0.0, 1.0).log_prob(x).sum(1), 3)
    titles = {"naive": "Naive weights", "rao_blackwell": "Rao–Blackwellised weights"}
    for axes, weighting in zip(figure.subplots(1, 2, sharey=True), titles, strict=True):
        trainer = pmc.Trainer(count, 20, weighting=weighting, seed=0)
        result = trainer.fit(target, pmc.KernelMixture(pmc.ladder(1.0, scales)), Normal(0.0, 2.0))
        axes.plot(alphas(result), marker=".", label=[f"variance {scale}" for scale in scales])
        axes.set(xlabel="iteration", xticks=range(0, 20, 5), ylabel="α", title=titles[weighting])
    axes.legend()
    figure.suptitle("Three random walks on a standard normal in three dimensions")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Draw the counterparts of the paper's figures.")
    parser.add_argument("--out", type=Path, default=Path("runs/paper"), metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="fewer particles and iterations")
    options = parser.parse_args(argv)
    count, iterations = (5000, 20) if options.quick else (50_000, 500)
    options.out.mkdir(parents=True, exist_ok=True)
    results = contingency_results(count)
    for name, figure in {
        "figure1": figure_1(),
        "figure2": figure_2(count, iterations),
        "figure3": figure_3(results[-1]),
        "figure4": figure_4(results),
        "weighting": naive_beside_rao_blackwell(4 * count),
    }.items():
        figure.savefig(options.out / f"{name}.png", dpi=110)
        print(options.out / f"{name}.png")


if __name__ == "__main__":
    main()
