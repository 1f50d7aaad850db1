"""The examples of section 6 of Douc, Guillin, Marin and Robert (2007).

The paper does not print its Wishart matrices, so they are drawn from a seed.
"""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchpmc as pmc


def wishart(df, dim, seed):
    draws = torch.from_numpy(np.random.default_rng(seed).standard_normal((df, dim)))
    return draws.T @ draws


def centred_normal(covariance):
    return dist.MultivariateNormal(covariance.new_zeros(len(covariance)), covariance)


# Example 1: the target is an equal mixture of the kernels themselves.
MIXTURE_COMPONENTS = [centred_normal(wishart(df, 5, seed=df)) for df in (10, 15, 7)]


def normal_mixture(x):
    return torch.stack([each.log_prob(x) for each in MIXTURE_COMPONENTS]).logsumexp(0) - np.log(3)


# Example 2: a normal target under one Student-t walk and two normal ones.
COVARIANCE = torch.tensor(
    [[6.986, 0.154, 3.523], [0.154, 15.433, 3.528], [3.523, 3.528, 18.463]], dtype=torch.float64
)
NORMAL = centred_normal(COVARIANCE)


def wishart_walk(seed):
    """Its covariance is Wishart around the best one, which is twice the target's."""
    root = NORMAL.scale_tril
    return pmc.RandomWalk(centred_normal(2 * root @ wishart(10, 3, seed) @ root.T / 10))


WALKS = {
    "student": pmc.RandomWalk(dist.StudentT(2.0, 0.0, COVARIANCE.diag().sqrt())),
    "normal_a": wishart_walk(seed=1),
    "normal_b": wishart_walk(seed=2),
}


# Example 3: a Poisson regression for a two-by-two table, under a flat prior.
def contingency_table(counts):
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    alpha1, beta0, beta1 = (pyro.sample(name, flat) for name in ("alpha1", "beta0", "beta1"))
    columns = torch.stack([beta0, beta1])
    rates = torch.stack([columns, alpha1 + columns]).exp()
    pyro.sample("counts", dist.Poisson(rates).to_event(2), obs=counts)


def mle(counts):
    counts = torch.as_tensor(counts, dtype=torch.float64)
    rows, columns = counts.sum(1), counts.sum(0)
    return torch.cat([rows[1:] / rows[0], columns * rows[0] / counts.sum()]).log()


def inverse_information(counts):
    design = torch.tensor([[0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 0, 1]], dtype=torch.float64)
    rates = (design @ mle(counts)).exp()
    return torch.linalg.inv(design.T @ (rates[:, None] * design))
