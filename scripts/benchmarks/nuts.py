"""Effective draws a second on posteriordb, beside NumPyro's and Pyro's NUTS.

Each run has a new process. Its clock starts after the imports and the loading of data, so it counts
start-up, compilation and warm-up. A chain's ESS is that of its worst parameter.
"""

from __future__ import annotations

import os
import statistics
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch

import torchpmc as pmc

from . import posteriordb
from .accuracy import moment_errors, timed_sample
from .report import isolated, print_table

PYRO_DRAWS, PYRO_CAP = 1000, 60.0


class Outcome(NamedTuple):
    rate: float
    error: float  # of the worst mean, in reference sds


def _judge_chains(chains: dict[str, Any], seconds: float, folder: str, name: str) -> Outcome:
    """`chains` holds `[chains, draws, ...]` by name."""
    known = {
        key: draws for key, draws in posteriordb.reference(folder, name).items() if key in chains
    }
    draws = {key: torch.as_tensor(np.array(chains[key])) for key in known}
    ess = min(float(pyro.ops.stats.effective_sample_size(each).min()) for each in draws.values())
    flat = {key: each.flatten(0, 1) for key, each in draws.items()}
    count = len(next(iter(flat.values())))
    weights = torch.full((count,), 1 / count, dtype=torch.float64)
    return Outcome(ess / seconds, moment_errors(flat, weights, known)[0])


def with_torchpmc(folder: str, name: str) -> Outcome:
    model, arguments = posteriordb.load(folder, name)
    result, seconds = timed_sample(pmc.PyroTarget(model, *arguments), seed=0)
    reference = posteriordb.reference(folder, name)
    error = moment_errors(result.values, result.log_weights.exp(), reference)[0]
    return Outcome(result.ess / seconds, error)


def with_numpyro(folder: str, name: str) -> Outcome:
    """One chain a core, 1,000 warm-up steps each and 10,000 draws in all."""
    import numpyro

    chains = min(os.cpu_count() or 1, 4)
    numpyro.set_host_device_count(chains)
    numpyro.enable_x64()
    import jax

    from . import numpyro_models

    model, arguments = posteriordb.load(folder, name)
    data = [
        jax.numpy.asarray(each.numpy()) if torch.is_tensor(each) else each for each in arguments
    ]
    started = time.perf_counter()
    kernel = numpyro.infer.NUTS(getattr(numpyro_models, model.__name__), dense_mass=True)
    sizes = {"num_warmup": 1000, "num_samples": 10_000 // chains, "num_chains": chains}
    mcmc = numpyro.infer.MCMC(kernel, progress_bar=False, **sizes)
    mcmc.run(jax.random.PRNGKey(0), *data)
    draws = jax.block_until_ready(mcmc.get_samples(group_by_chain=True))
    return _judge_chains(draws, time.perf_counter() - started, folder, name)


def _near_zero(site: dict[str, Any]) -> torch.Tensor:
    """Pyro's default start, U(-2, 2) when unconstrained, but for flat priors too."""
    if site["fn"].has_enumerate_support:
        return site["fn"].sample()
    return torch.distributions.biject_to(site["fn"].support)(4 * torch.rand(site["fn"].shape()) - 2)


def with_pyro(folder: str, name: str) -> Outcome:
    """One chain on one thread, which is its fastest, with 500 warm-up steps."""
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    pyro.enable_validation(False)
    pyro.set_rng_seed(0)
    model, arguments = posteriordb.load(folder, name)
    started = time.perf_counter()
    kernel = pyro.infer.NUTS(
        lambda: model(*arguments),
        init_strategy=_near_zero,
        max_plate_nesting=1,
        full_mass=True,
        jit_compile=True,
        ignore_jit_warnings=True,
    )
    mcmc = pyro.infer.MCMC(kernel, PYRO_DRAWS, warmup_steps=500, disable_progbar=True)
    mcmc.run()
    seconds = time.perf_counter() - started
    return _judge_chains(mcmc.get_samples(group_by_chain=True), seconds, folder, name)


def against_nuts(folder: str) -> None:
    ratios: dict[str, list[float]] = {"NumPyro": [], "Pyro": []}

    def row(name: str) -> dict[str, str]:
        ours = isolated(with_torchpmc, folder, name)
        cells = {"Posterior": name.partition("-")[2], "torchpmc": _cell(ours)}
        for peer, work, cap in (("NumPyro", with_numpyro, None), ("Pyro", with_pyro, PYRO_CAP)):
            theirs = isolated(work, folder, name, cap=cap)
            # A run that is cut off is credited with all its draws, all of them independent.
            rate = theirs.rate if theirs else PYRO_DRAWS / PYRO_CAP
            ratios[peer].append(ours.rate / rate)
            cells[peer] = _cell(theirs) if theirs else f"< {rate:.0f}"
            cells[f"× {peer}"] = f"{'' if theirs else '> '}{ours.rate / rate:,.0f}"
        return cells

    print_table(map(row, posteriordb.NAMES))
    for peer, own in ratios.items():
        print(f"Geometric mean over {peer}: {statistics.geometric_mean(own):,.0f} times")


def _cell(outcome: Outcome) -> str:
    return f"{outcome.rate:,.{0 if outcome.rate >= 10 else 1}f} ({outcome.error:.2f})"
