"""Results built by hand, so that these tests do not depend on the samplers."""

import math
from dataclasses import replace

import torch
from torch.distributions import Normal

import torchpmc as pmc
from torchpmc.core.diagnostics import Iteration, pareto_k, weight_statistics


def normals(*shape, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(*shape, generator=generator, dtype=torch.float64, device="cpu")


def iteration(index, names=("a", "b")):
    weights = (index * normals(len(names)) / 3).softmax(0)
    return Iteration(index, tuple(names), tuple(weights.tolist()), 100, 50.0, 0.6, 0.5, -1.0, 0.1)


def made(values, log_weights=None, **fields):
    first = next(iter(values.values()))
    if log_weights is None:
        log_weights = first.new_zeros(len(first), dtype=torch.float64)
    ess, _, log_evidence, log_evidence_se = weight_statistics(log_weights).tolist()
    defaults = {
        "particles": log_weights.new_zeros(len(first), 1),
        "log_weights": log_weights - log_weights.logsumexp(0),
        "values": values,
        "log_evidence": log_evidence,
        "log_evidence_se": log_evidence_se,
        "ess": ess,
        "pareto_k": pareto_k(log_weights),
        "num_evaluations": len(first),
        "stop_reason": "max_iterations",
        "history": (iteration(0), iteration(1)),
        "proposal": pmc.KernelMixture([Normal(log_weights.new_zeros(()), 1.0)]),
        "seed": 0,
    }
    return pmc.Result(**defaults | fields)


def chains(count=32, length=100, correlation=0.9, seed=0, **fields):
    """Stationary autoregressive chains on N(0, 1)."""
    x = normals(length, count, seed=seed)
    for step in range(1, length):
        x[step] = correlation * x[step - 1] + math.sqrt(1 - correlation**2) * x[step]
    blank = dict.fromkeys(("log_evidence", "log_evidence_se", "kl", "perplexity"), math.nan)
    history = tuple(replace(iteration(at), **blank) for at in range(3))
    own = {"method": "hamiltonian", "num_chains": count, "pareto_k": math.nan, "history": history}
    return made({"x": x.flatten()}, **own | fields)


def shifted(count=20_000, seed=0, device="cpu"):
    """Draws from N(0, 2²), weighted to the target N(2, 1)."""
    x = 2 * normals(count, seed=seed).to(device)
    return made({"x": x}, Normal(2.0, 1.0).log_prob(x) - Normal(0.0, 2.0).log_prob(x), seed=seed)
