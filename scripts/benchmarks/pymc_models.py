"""The models of `posteriordb.py` in PyMC, for nutpie, with the same arguments as arrays."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt


def eight_schools(y, sigma):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", 0, 1, shape=len(y)))
    pm.Normal("y", theta, sigma, observed=y)


def blr(X, y):
    beta = pm.Normal("beta", 0, 10, shape=X.shape[1])
    pm.Normal("y", X @ beta, pm.HalfNormal("sigma", 10), observed=y)


def earn_height(height, earn):
    beta = pm.Flat("beta", shape=2)
    pm.Normal("y", beta[0] + beta[1] * height, pm.HalfFlat("sigma"), observed=earn)


def kidscore_interaction(mom_hs, mom_iq, kid_score):
    beta = pm.Flat("beta", shape=4)
    mean = beta[0] + beta[1] * mom_hs + beta[2] * mom_iq + beta[3] * mom_hs * mom_iq
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=kid_score)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta):
    alpha, beta = pm.Normal("alpha", pmualpha, psalpha), pm.Normal("beta", pmubeta, psbeta)
    pm.Normal("y", alpha + beta * x, pm.HalfFlat("sigma"), observed=y)


def ar_k(y, K):
    lags = np.stack([y[K - k : -k] for k in range(1, K + 1)], axis=-1)
    mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=K)
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[K:])


def garch11(y, sigma1):
    mu, alpha0, alpha1 = pm.Flat("mu"), pm.HalfFlat("alpha0"), pm.Uniform("alpha1")
    beta1 = pm.Deterministic("beta1", pm.Uniform("share") * (1 - alpha1))
    pm.Potential("jacobian", pt.log1p(-alpha1))
    first = pt.constant(float(sigma1) ** 2, dtype="float64")
    shocks = alpha0 + alpha1 * (y[:-1] - mu) ** 2
    later, _ = pytensor.scan(lambda shock, now, beta: shock + beta * now, shocks, first, beta1)
    pm.Normal("y", mu, pt.sqrt(pt.concatenate([first[None], later])), observed=y)


def squared_exponential(x):
    rho, alpha = pm.Gamma("rho", 25, 4), pm.HalfNormal("alpha", 2)
    return alpha**2 * pt.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))


def gp_regr(x, y):
    K = squared_exponential(x) + pm.HalfNormal("sigma", 1) * np.eye(len(x))
    pm.MvNormal("y", np.zeros(len(x)), K, observed=y)


def gp_pois_regr(x, k):
    factor = pt.linalg.cholesky(squared_exponential(x) + 1e-10 * np.eye(len(x)), on_error="nan")
    f = pm.Deterministic("f", factor @ pm.Normal("z", 0, 1, shape=len(x)))
    pm.Poisson("k", pt.exp(f), observed=k.astype(int))


def low_dim_gauss_mix(y):
    ordered = pm.distributions.transforms.ordered
    mu = pm.Normal("mu", 0, 2, shape=2, transform=ordered)
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma, observed=y)


def diamonds(X, Y):
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + X @ pm.Normal("b", shape=X.shape[1])
    pm.Normal("Y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=Y)


STARTS = {low_dim_gauss_mix: {"mu": np.array([-1.0, 1.0])}}  # the default is not ordered
