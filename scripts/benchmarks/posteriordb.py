"""Eleven posteriors of posteriordb, written the plain way in Pyro.

The data and reference draws are by Magnusson, Bürkner, Vehtari and contributors. `folder` is a
clone of https://github.com/stan-dev/posteriordb.
"""

from __future__ import annotations

import json
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor


def flat(name, support=constraints.real, shape=()):
    return pyro.sample(name, dist.ImproperUniform(support, (), shape))


def eight_schools(y, sigma):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        theta = pyro.deterministic("theta", mu + tau * z, event_dim=0)
        pyro.sample("y", dist.Normal(theta, sigma), obs=y)


def blr(X, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([X.shape[1]]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(X @ beta, sigma), obs=y)


def earn_height(height, earn):
    beta = flat("beta", shape=(2,))
    sigma = flat("sigma", constraints.positive)
    with pyro.plate("people", len(earn)):
        pyro.sample("earn", dist.Normal(beta[0] + beta[1] * height, sigma), obs=earn)


def kidscore_interaction(mom_hs, mom_iq, kid_score):
    beta = flat("beta", shape=(4,))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    mean = beta[0] + beta[1] * mom_hs + beta[2] * mom_iq + beta[3] * mom_hs * mom_iq
    with pyro.plate("children", len(kid_score)):
        pyro.sample("kid_score", dist.Normal(mean, sigma), obs=kid_score)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta):
    alpha = pyro.sample("alpha", dist.Normal(pmualpha, psalpha))
    beta = pyro.sample("beta", dist.Normal(pmubeta, psbeta))
    sigma = flat("sigma", constraints.positive)
    with pyro.plate("years", len(y)):
        pyro.sample("y", dist.Normal(alpha + beta * x, sigma), obs=y)


def ar_k(y, K):
    alpha = pyro.sample("alpha", dist.Normal(0.0, 10.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([K]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    lags = torch.stack([y[K - k : -k] for k in range(1, K + 1)], dim=-1)
    with pyro.plate("times", len(y) - K):
        pyro.sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[K:])


def garch11(y, sigma1):
    mu = flat("mu")
    alpha0 = flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = flat("beta1", constraints.interval(0.0, 1 - alpha1))
    variances = [sigma1**2]
    for t in range(1, len(y)):
        variances.append(alpha0 + alpha1 * (y[t - 1] - mu) ** 2 + beta1 * variances[-1])
    with pyro.plate("times", len(y)):
        pyro.sample("y", dist.Normal(mu, torch.stack(variances).sqrt()), obs=y)


def squared_exponential(x):
    rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
    return alpha**2 * torch.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))


def gp_regr(x, y):
    K = squared_exponential(x)
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    covariance = K + sigma * torch.eye(len(x))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(len(x)), covariance), obs=y)


def gp_pois_regr(x, k):
    K = squared_exponential(x) + 1e-10 * torch.eye(len(x))
    z = pyro.sample("z", dist.Normal(0.0, 1.0).expand([len(x)]).to_event(1))
    f = pyro.deterministic("f", torch.linalg.cholesky(K) @ z)
    with pyro.plate("points", len(x)):
        pyro.sample("k", dist.Poisson(f.exp()), obs=k)


def low_dim_gauss_mix(y):
    mu = flat("mu", constraints.ordered_vector, (2,))
    pyro.sample("mu_prior", dist.Normal(0.0, 2.0).expand([2]).to_event(1), obs=mu)
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    with pyro.plate("rows", len(y)):
        group = pyro.sample("group", dist.Categorical(torch.stack([theta, 1 - theta])))
        pyro.sample("y", dist.Normal(mu[group], sigma[group]), obs=y)


def diamonds(X, Y):
    b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([X.shape[1]]).to_event(1))
    intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    with pyro.plate("rows", len(Y)):
        pyro.sample("Y", dist.Normal(intercept + X @ b, sigma), obs=Y)


_MODELS: dict[str, tuple[Callable[..., None], str]] = {
    "eight_schools-eight_schools_noncentered": (eight_schools, "y sigma"),
    "sblrc-blr": (blr, "X y"),
    "earnings-earn_height": (earn_height, "height earn"),
    "kidiq-kidscore_interaction": (kidscore_interaction, "mom_hs mom_iq kid_score"),
    "kilpisjarvi_mod-kilpisjarvi": (kilpisjarvi, "x y pmualpha psalpha pmubeta psbeta"),
    "arK-arK": (ar_k, "y K"),
    "garch-garch11": (garch11, "y sigma1"),
    "gp_pois_regr-gp_regr": (gp_regr, "x y"),
    "gp_pois_regr-gp_pois_regr": (gp_pois_regr, "x k"),
    "low_dim_gauss_mix-low_dim_gauss_mix": (low_dim_gauss_mix, "y"),
    "diamonds-diamonds": (diamonds, "X Y"),
}
NAMES = tuple(_MODELS)


def load(folder: str | Path, name: str) -> tuple[Callable[..., None], tuple[Any, ...]]:
    """The model of a posterior and its arguments."""
    model, fields = _MODELS[name]
    data = read(folder, "data/data", name.partition("-")[0])
    arguments = {
        field: data[field] if field == "K" else torch.tensor(data[field], dtype=torch.float64)
        for field in fields.split()
    }
    if model is diamonds:
        predictors = arguments["X"][:, 1:]
        arguments["X"] = predictors - predictors.mean(0)
    return model, tuple(arguments.values())


def reference(folder: str | Path, name: str) -> dict[str, Tensor]:
    """The 10,000 reference draws, named and shaped like `result.values`."""
    chains = read(folder, "reference_posteriors/draws/draws", name)
    draws: dict[str, list[Tensor]] = {}
    for label in chains[0]:  # "sigma", or "beta[1]", "beta[2]", ... in order
        column = torch.tensor([v for chain in chains for v in chain[label]], dtype=torch.float64)
        draws.setdefault(label.partition("[")[0], []).append(column)
    return {
        site: columns[0] if site in chains[0] else torch.stack(columns, dim=1)
        for site, columns in draws.items()
    }


def read(folder: str | Path, section: str, name: str) -> Any:
    with zipfile.ZipFile(
        Path(folder, "posterior_database", section, f"{name}.json.zip")
    ) as archive:
        return json.loads(archive.read(archive.namelist()[0]))
