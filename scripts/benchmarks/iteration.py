"""The cost of one iteration, beside `torch.randn` and pypmc."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch.distributions import MultivariateNormal, Normal

import torchpmc as pmc
from torchpmc.training.run import Run

from .report import isolated, median_seconds, peak_gigabytes, print_table, rounded_down

COUNT, DIM, KERNELS = 100_000, 10, 10


def start(
    kind: str, count: int = COUNT, dim: int = DIM, kernels: int = KERNELS, **options: Any
) -> Run:
    """A run on a standard normal: a "ladder" of random walks, or "EM" on normal components."""
    target = pmc.Target(lambda x: -0.5 * x.square().sum(1), dim)
    identity = torch.eye(dim, dtype=torch.float64)
    if kind == "ladder":
        parts: list[Any] = pmc.ladder(identity, torch.logspace(-1, 1, kernels))
    else:
        parts = [MultivariateNormal(loc, 1.2 * identity) for loc in _locations(kernels, dim)]
        options["adaptation"] = pmc.MixtureEM()
    trainer = pmc.Trainer(count, 1000, seed=0, **options)
    return trainer.start(target, pmc.KernelMixture(parts), Normal(0.0, 1.0))


def _locations(kernels: int, dim: int) -> torch.Tensor:
    return torch.from_numpy(np.random.default_rng(0).normal(0, 1 / dim**0.5, (kernels, dim)))


def against_random_numbers() -> None:
    def randn() -> None:
        torch.randn(COUNT, DIM, dtype=torch.float64)

    def row(kind: str, dtype: torch.dtype) -> dict[str, str]:
        ours, theirs = median_seconds(start(kind, dtype=dtype).step, randn)
        return {
            "Iteration": f"{kind}, {str(dtype).removeprefix('torch.')}",
            "ms": f"{1e3 * ours:.0f}",
            "`torch.randn` ms": f"{1e3 * theirs:.0f}",
            "Ratio": f"{ours / theirs:.2f}",
        }

    print_table(row(k, dtype) for k in ("ladder", "EM") for dtype in (torch.float64, torch.float32))


def against_pypmc() -> None:
    from pypmc.density.mixture import create_gaussian_mixture
    from pypmc.mix_adapt.pmc import gaussian_pmc

    mixture = create_gaussian_mixture(
        _locations(KERNELS, DIM).numpy(), [1.2 * np.eye(DIM)] * KERNELS
    )
    generator, run, their_ess = np.random.RandomState(0), start("EM"), []

    def their_step() -> None:
        points = mixture.propose(COUNT, generator)
        logs = -0.5 * np.square(points).sum(1) - mixture.multi_evaluate(points)
        weights = np.exp(logs - logs.max())
        gaussian_pmc(points, mixture, weights, rb=True, copy=False)
        their_ess.append(weights.sum() ** 2 / np.square(weights).sum())

    # One after the other: taking turns, each side's idle threads would spin in the other's time.
    (ours,), (theirs,) = (median_seconds(work, repeats=10) for work in (run.step, their_step))
    rows = [("torchpmc", ours, run.history[-1].ess), ("pypmc", theirs, their_ess[-1])]
    print_table(
        {
            "EM iteration": name,
            "ms": f"{1e3 * seconds:.0f}",
            "Ratio": rounded_down(seconds / ours),
            "ESS after ten": f"{ess:,.0f}",
        }
        for name, seconds, ess in rows
    )


def _measure(*settings: Any) -> tuple[float, float]:
    run = start(*settings)
    (seconds,) = median_seconds(run.step, repeats=5)
    return seconds, peak_gigabytes()


def growth() -> None:
    """Each size runs in a process of its own, so that its peak memory is its own."""
    sizes = [(COUNT, DIM, KERNELS), (10 * COUNT, DIM, KERNELS)]
    sizes += [(COUNT, 10 * DIM, KERNELS), (COUNT, DIM, 10 * KERNELS)]
    rows = []
    for kind in ("ladder", "EM"):
        measured = [isolated(_measure, kind, *size) for size in sizes]
        rows += [
            {
                "Iteration": kind,
                "N, dim, kernels": "{:,}; {}; {}".format(*size),
                "ms": f"{1e3 * seconds:,.0f}",
                "Ratio": f"{seconds / measured[0][0]:.1f}",
                "Peak GB": f"{peak:.2f}",
            }
            for size, (seconds, peak) in zip(sizes, measured, strict=True)
        ]
    print_table(rows)
