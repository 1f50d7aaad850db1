"""An importance sampler that owes nothing to the package's own."""

import math

import torch

DEVICE = torch.device("cpu")  # set from --device


def integrate(target, count=40_000):
    """log Z with its standard error, normalised weights and values, from a fitted Student-t."""
    target = target.bind(DEVICE, torch.float64)
    noise = torch.distributions.StudentT(torch.tensor(5.0, dtype=torch.float64))
    loc, tril = torch.zeros(target.dim).double(), 1.5 * torch.eye(target.dim).double()
    for size in (4000, 4000, count):
        steps = noise.sample((size, target.dim))
        x = loc + steps @ tril.T
        log_weights = target.log_prob(x.to(DEVICE)).cpu().nan_to_num(-math.inf, neginf=-math.inf)
        log_weights += tril.diagonal().log().sum() - noise.log_prob(steps).sum(1)
        weights = log_weights.softmax(0)
        loc = weights @ x
        tril = torch.linalg.cholesky((x - loc).T * weights @ (x - loc))
    error = (weights.square().sum() - 1 / count).sqrt()
    assert error < 0.02
    return (
        float(log_weights.logsumexp(0)) - math.log(count),
        float(error),
        weights,
        {name: value.cpu() for name, value in target.values(x.to(DEVICE)).items()},
    )


def assert_evidence(target, exact, **means):
    """The evidence and the named means are within four standard errors."""
    log_evidence, error, weights, values = integrate(target)
    assert abs(log_evidence - exact) < 4 * error
    for name, expected in means.items():
        value = values[name].reshape(len(weights))
        mean = weights @ value
        assert abs(mean - expected) < 4 * (weights * (value - mean)).norm()
