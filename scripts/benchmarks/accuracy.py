"""Is `sample` right, with its defaults? Each function prints one Markdown table."""

from __future__ import annotations

import math
import statistics
import time
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

import torchpmc as pmc
from torchpmc.adaptation import Adaptation

from . import hard_targets, posteriordb
from .report import print_table


def timed_sample(target: Any, seed: int, **options: Any) -> tuple[pmc.Result, float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pmc.PMCWarning)
        started = time.perf_counter()
        return pmc.sample(target, seed=seed, **options), time.perf_counter() - started


def moment_errors(
    values: dict[str, Tensor], weights: Tensor, reference: dict[str, Tensor]
) -> tuple[float, float]:
    """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
    kept = weights > 0
    ours = torch.cat([values[name].reshape(len(weights), -1)[kept] for name in reference], 1)
    theirs = torch.cat([draws.reshape(len(draws), -1) for draws in reference.values()], 1)
    mean = weights[kept] @ ours.double()
    sd = (weights[kept] @ (ours - mean).square()).sqrt()
    errors = (mean - theirs.mean(0)) / theirs.std(0), sd / theirs.std(0) - 1
    return float(errors[0].abs().max()), float(errors[1].abs().max())


def cost(runs: list[tuple[pmc.Result, float]]) -> dict[str, str]:
    return {
        "Reliable": f"{sum(result.reliable for result, _ in runs)}/{len(runs)}",
        "Evaluations": f"{statistics.median(result.num_evaluations for result, _ in runs):,.0f}",
        "Seconds": f"{statistics.median(seconds for _, seconds in runs):.2f}",
    }


def real_posteriors(folder: str, seeds: Iterable[int] = range(5)) -> None:
    def row(name: str) -> dict[str, str]:
        model, arguments = posteriordb.load(folder, name)
        reference = posteriordb.reference(folder, name)
        runs = [timed_sample(pmc.PyroTarget(model, *arguments), seed) for seed in seeds]
        errors = [moment_errors(r.values, r.log_weights.exp(), reference) for r, _ in runs]
        return {
            "Posterior": name.partition("-")[2],
            "Worst mean (sds)": f"{max(mean for mean, _ in errors):.3f}",
            "Worst sd": f"{max(sd for _, sd in errors):.1%}",
        } | cost(runs)

    print_table(map(row, posteriordb.NAMES))


def awkward_targets(seeds: Iterable[int] = range(5), gradients: bool = True) -> None:
    def row(name: str) -> dict[str, str]:
        case = hard_targets.CASES[name]()
        runs = [timed_sample(case.target(gradients), seed, **case.options) for seed in seeds]
        trusted = [case.worst_error(result) for result, _ in runs if result.reliable]
        return {
            "Target": name,
            "Dim": str(case.dim),
            "Worst log Z": f"{max(abs(r.log_evidence - case.log_evidence) for r, _ in runs):.3f}",
            "Worst unflagged error (se)": f"{max(trusted):.1f}" if trusted else "",
        } | cost(runs)

    print_table(map(row, hard_targets.CASES))


def coverage(names: Iterable[str] = ("four_modes", "skewed", "banana"), seeds: int = 100) -> None:
    def row(name: str) -> dict[str, str]:
        case = hard_targets.CASES[name]()
        runs = [timed_sample(case.target(), seed, **case.options) for seed in range(seeds)]
        scores = [(r.log_evidence - case.log_evidence) / r.log_evidence_se for r, _ in runs]
        return {
            "Target": name,
            "Within two errors": f"{sum(abs(score) <= 2 for score in scores)}/{seeds}",
            "Mean error (se)": f"{statistics.mean(scores):+.2f}",
        } | cost(runs)

    print_table(map(row, names))


def dimensions() -> None:
    def row(family: str, dim: int) -> dict[str, str]:
        if family == "logistic regression":
            target, exact = hard_targets.logistic_regression(dim), math.nan
        else:
            case = getattr(hard_targets, family.replace(" ", "_"))(dim)
            target, exact = case.target(), case.log_evidence
        runs = [
            timed_sample(target, seed, max_seconds=30) for seed in range(5 if dim == 100 else 1)
        ]
        worst = max(abs(result.log_evidence - exact) for result, _ in runs)
        return {
            "Target": family,
            "Dim": str(dim),
            "Least ESS": f"{min(result.ess for result, _ in runs):,.0f}",
            "Worst log Z": "" if math.isnan(worst) else f"{worst:.3f}",
        } | cost(runs)

    sizes = {
        "correlated normal": (10, 100, 300),
        "logistic regression": (10, 30, 100, 200),
        "skewed": (16, 32),
        "funnel": (20, 40),
    }
    print_table(row(family, dim) for family, dims in sizes.items() for dim in dims)


def tail_probability(seeds: int = 100) -> None:
    """P(x > 3.5) under a standard normal, with α tuned for the whole target or for that tail."""

    def tail(values: dict[str, Tensor]) -> Tensor:
        return values["x"][:, 0] > 3.5

    def row(rule: Adaptation) -> dict[str, str]:
        estimates = []
        for seed in range(seeds):
            kernels = [torch.distributions.Normal(loc, 1.0) for loc in (0.0, 2.0, 4.0)]
            trainer = pmc.Trainer(20_000, 10, adaptation=rule, seed=seed)
            result = trainer.fit(pmc.Target(hard_targets.normal, 1), pmc.KernelMixture(kernels))
            estimates.append(float(result.expectation(tail).value))
        return {
            "Rule": f"`{type(rule).__name__}`",
            "Mean (exact 2.326e-04)": f"{statistics.mean(estimates):.3e}",
            "Variance": f"{statistics.variance(estimates):.2e}",
        }

    print_table(map(row, (pmc.MixtureWeights(), pmc.MinimumVariance(tail))))
