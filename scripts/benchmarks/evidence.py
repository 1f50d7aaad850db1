"""The evidence of two hard targets under a wide uniform prior, beside nautilus and pocoMC."""

from __future__ import annotations

import os
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

import torchpmc as pmc

from .accuracy import timed_sample
from .hard_targets import CASES
from .report import isolated, print_table

CAP = 900.0
# Each box holds all but 1e-6 of its target, so log Z is minus the log of its volume.
BOXES = {
    "four_modes": np.array([[-10.0, 10.0]] * 10),
    "banana": np.array([[-50.0, 50.0], [-80.0, 10.0]] + [[-10.0, 10.0]] * 8),
}


class Outcome(NamedTuple):
    log_evidence: float
    se: float
    seconds: float
    evaluations: int


class Likelihood:
    """A target as a vectorised NumPy function that counts its points."""

    def __init__(self, name: str) -> None:
        self.log_prob, self.count = CASES[name]().log_prob, 0

    def __call__(self, x: np.ndarray) -> np.ndarray:
        self.count += len(x)
        return self.log_prob(torch.from_numpy(np.array(x, dtype=float))).numpy()


def with_torchpmc(name: str, gradients: bool = True, ess: int = 10_000) -> Outcome:
    prior = torch.distributions.Uniform(*torch.from_numpy(BOXES[name]).T)
    likelihood = Likelihood(name)
    function = likelihood.log_prob if gradients else pmc.blackbox(likelihood, vectorized=True)
    result, seconds = timed_sample(pmc.Posterior(prior, function), seed=0, ess=ess)
    return Outcome(result.log_evidence, result.log_evidence_se, seconds, result.num_evaluations)


def with_nautilus(name: str) -> Outcome:
    import nautilus

    (low, high), likelihood, started = BOXES[name].T, Likelihood(name), time.perf_counter()
    sampler = nautilus.Sampler(
        lambda unit: low + unit * (high - low),
        likelihood,
        n_dim=len(low),
        vectorized=True,
        pool=(None, os.cpu_count()),
        seed=0,
    )
    sampler.run(discard_exploration=True)
    seconds = time.perf_counter() - started
    return Outcome(sampler.log_z, sampler.n_eff**-0.5, seconds, likelihood.count)


def with_pocomc(name: str) -> Outcome:
    import pocomc
    from scipy.stats import uniform

    likelihood, started = Likelihood(name), time.perf_counter()
    prior = pocomc.Prior([uniform(low, high - low) for low, high in BOXES[name]])
    sampler = pocomc.Sampler(prior, likelihood, vectorize=True, random_state=0)
    sampler.run(progress=False)
    return Outcome(*sampler.evidence(), time.perf_counter() - started, likelihood.count)


SAMPLERS = {
    "torchpmc": with_torchpmc,
    "torchpmc, no gradients": partial(with_torchpmc, gradients=False),
    "torchpmc, `ess=100_000`": partial(with_torchpmc, ess=100_000),
    "nautilus": with_nautilus,
    "pocoMC": with_pocomc,
}


def against_evidence_samplers() -> None:
    baseline: dict[str, float] = {}

    def row(name: str, sampler: str) -> dict[str, str]:
        outcome = isolated(SAMPLERS[sampler], name, cap=CAP)
        seconds, mark = (outcome.seconds, "") if outcome else (CAP, "> ")
        exact = -np.log(np.diff(BOXES[name])).sum()
        return {
            "Target": name,
            "Sampler": sampler,
            "Seconds": f"{mark}{seconds:.2f}",
            "Ratio": f"{mark}{seconds / baseline.setdefault(name, seconds):,.1f}",
            "Error of log Z": f"{outcome.log_evidence - exact:+.3f}" if outcome else "",
            "Its own error bar": f"{outcome.se:.3f}" if outcome else "",
            "Evaluations": f"{outcome.evaluations:,}" if outcome else "",
        }

    print_table(row(name, sampler) for name in BOXES for sampler in SAMPLERS)
