"""Small models with each usual coupling of their effects, and the sites that are their globals."""

import pyro
import pyro.distributions as dist
import torch
from pyro import sample

import torchpmc as pmc
from torchpmc.core.randomness import seeded

F64 = torch.float64
with seeded(0):
    ROW, COLUMN = torch.randint(40, (300,)), torch.randint(25, (300,))
    Y, X = torch.randn(300, dtype=F64), torch.randn(300, 30, dtype=F64)
    COUNTS = torch.poisson(3 * torch.ones(300, dtype=F64))
GAPS = (torch.arange(30.0, dtype=F64)[:, None] - torch.arange(30.0)).abs() / 5


def normals(name, size, scale=1.0):
    return sample(name, dist.Normal(torch.zeros(size), scale).to_event(1))


def scale(name="tau"):
    return sample(name, dist.HalfNormal(1.0))


def counts(log_rates):
    sample("y", dist.Poisson(log_rates.exp()).to_event(1), obs=COUNTS[: len(log_rates)])


def crossed():
    mean = scale() * normals("u", 40)[ROW] + normals("v", 25, scale("omega"))[COLUMN]
    sample("y", dist.Normal(mean, scale("sigma")).to_event(1), obs=Y)


def nested():
    tau = scale()
    counts(tau * (normals("u", 8)[ROW // 5] + normals("v", 40)[ROW]))


def slopes():
    lower = sample("L", dist.LKJCholesky(2, 2.0))
    u = (sample("u", dist.Normal(torch.zeros(40, 2), 1.0).to_event(2)) @ lower.T * scale())[ROW]
    sample(
        "y", dist.Bernoulli(logits=u[:, 0] + u[:, 1] * X[:, 0]).to_event(1), obs=(Y > 0).double()
    )


def field():
    tau, u = scale(), sample("u", dist.ImproperUniform(dist.constraints.real, (), (30,)))
    pyro.factor("icar", -(u[1:] - u[:-1]).square().sum() / 2 / tau**2 - 29 * tau.log())
    pyro.factor("zero", dist.Normal(0.0, 0.03).log_prob(u.sum()))
    counts(1 + u + normals("v", 30, 0.3))


def kernel():
    gaps = GAPS / sample("length", dist.LogNormal(0.0, 1.0))
    return scale() ** 2 * (1 + gaps) * (-gaps).exp() + 0.01 * torch.eye(30)


def process():
    counts(sample("u", dist.MultivariateNormal(torch.ones(30), kernel())))


def whitened_process():
    counts(torch.linalg.cholesky(kernel()) @ normals("u", 30))


def walk():
    counts(scale() * normals("u", 30).cumsum(0))


def autoregression():
    tau, u, path = scale(), normals("u", 30), torch.zeros(30)
    for t in range(1, 30):
        path[t] = 0.8 * path[t - 1] + tau * u[t]
    counts(path)


def ridge():
    sample("y", dist.Normal(X @ normals("u", 30, scale()), scale("sigma")).to_event(1), obs=Y)


def items():
    logits = (normals("u", 40, scale())[ROW] - 1) * (normals("v", 25, 0.2)).exp()[COLUMN]
    sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=(Y > 0).double())


def mixture():
    u = normals("u", 40, scale())
    with pyro.plate("rows", 300):
        outlier = sample("outlier", dist.Bernoulli(0.1))
        sample("y", dist.Normal(u[ROW], 1 + outlier), obs=Y)


def wall():
    u = normals("u", 10, scale())
    law = dist.TransformedDistribution(
        dist.LogNormal(0.0, 1.0), dist.transforms.AffineTransform(u.exp(), 1.0)
    )
    sample("y", law.to_event(1), obs=torch.full((10,), 0.5))


def function(x):
    return (
        -(x[:, 0] ** 2)
        - ((x[:, 1:] ** 2).sum(1) + 1) * x[:, 0].exp()
        - x[:, 1:].cumsum(1).cosh().sum(1)
    )


MODELS = [crossed, nested, slopes, field, process, whitened_process, walk, autoregression, ridge]
TARGETS = {model.__name__: pmc.PyroTarget(model) for model in [*MODELS, items, mixture, wall]}
TARGETS["function"] = pmc.Target(function, 13, names=["tau", *(f"u{i}" for i in range(12))])
TARGETS["posterior"] = pmc.Posterior(
    {"tau": dist.HalfNormal(1.0), "u": dist.Normal(torch.zeros(40), 1.0)},
    lambda v: -((v["tau"][:, None] * v["u"][:, ROW] - Y) ** 2).sum(-1),
)


def bound(name, dtype=F64):
    return TARGETS[name].bind("cpu", dtype)


def global_columns(target):
    spans = target.columns() or {"tau": (slice(0, 1), False)}
    every = range(target.dim)
    return torch.tensor(
        [i for name, (span, _) in spans.items() if name not in "uv" for i in every[span]]
    )
