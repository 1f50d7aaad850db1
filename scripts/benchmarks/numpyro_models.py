"""The models of `posteriordb.py` in NumPyro, with the same arguments."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.distributions import constraints


def flat(name, support=constraints.real, shape=()):
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def observe(mean, sigma, y):
    numpyro.sample("observed", dist.Normal(mean, sigma), obs=y)


def normals(name, scale, count):
    return numpyro.sample(name, dist.Normal(0.0, scale).expand([count]))


def eight_schools(y, sigma):
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    observe(numpyro.deterministic("theta", mu + tau * normals("z", 1.0, len(y))), sigma, y)


def blr(X, y):
    observe(X @ normals("beta", 10.0, X.shape[1]), numpyro.sample("sigma", dist.HalfNormal(10)), y)


def earn_height(height, earn):
    beta = flat("beta", shape=(2,))
    observe(beta[0] + beta[1] * height, flat("sigma", constraints.positive), earn)


def kidscore_interaction(mom_hs, mom_iq, kid_score):
    beta = flat("beta", shape=(4,))
    mean = beta[0] + beta[1] * mom_hs + beta[2] * mom_iq + beta[3] * mom_hs * mom_iq
    observe(mean, numpyro.sample("sigma", dist.HalfCauchy(2.5)), kid_score)


def kilpisjarvi(x, y, pmualpha, psalpha, pmubeta, psbeta):
    alpha = numpyro.sample("alpha", dist.Normal(pmualpha, psalpha))
    beta = numpyro.sample("beta", dist.Normal(pmubeta, psbeta))
    observe(alpha + beta * x, flat("sigma", constraints.positive), y)


def ar_k(y, K):
    alpha = numpyro.sample("alpha", dist.Normal(0.0, 10.0))
    lags = jnp.stack([y[K - k : -k] for k in range(1, K + 1)], axis=-1)
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    observe(alpha + lags @ normals("beta", 10.0, K), sigma, y[K:])


def garch11(y, sigma1):
    mu, alpha0 = flat("mu"), flat("alpha0", constraints.positive)
    alpha1 = flat("alpha1", constraints.unit_interval)
    beta1 = numpyro.deterministic("beta1", flat("share", constraints.unit_interval) * (1 - alpha1))
    numpyro.factor("jacobian", jnp.log1p(-alpha1))
    shocks = alpha0 + alpha1 * (y - mu) ** 2
    _, variances = jax.lax.scan(lambda now, shock: (shock + beta1 * now, now), sigma1**2, shocks)
    observe(mu, jnp.sqrt(variances), y)


def squared_exponential(x):
    rho = numpyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = numpyro.sample("alpha", dist.HalfNormal(2.0))
    return alpha**2 * jnp.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))


def gp_regr(x, y):
    K = squared_exponential(x) + numpyro.sample("sigma", dist.HalfNormal(1.0)) * jnp.eye(len(x))
    numpyro.sample("y", dist.MultivariateNormal(0.0, K), obs=y)


def gp_pois_regr(x, k):
    factor = jnp.linalg.cholesky(squared_exponential(x) + 1e-10 * jnp.eye(len(x)))
    f = numpyro.deterministic("f", factor @ normals("z", 1.0, len(x)))
    numpyro.sample("k", dist.Poisson(jnp.exp(f)), obs=k)


def low_dim_gauss_mix(y):
    mu = flat("mu", constraints.ordered_vector, (2,))
    sigma = numpyro.sample("sigma", dist.HalfNormal(2.0).expand([2]))
    theta = numpyro.sample("theta", dist.Beta(5.0, 5.0))
    terms = dist.Normal(mu, sigma).log_prob(y[:, None]) + jnp.log(jnp.stack([theta, 1 - theta]))
    numpyro.factor("y", jnp.logaddexp(*terms.T).sum() + dist.Normal(0.0, 2.0).log_prob(mu).sum())


def diamonds(X, Y):
    intercept = numpyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    observe(intercept + X @ normals("b", 1.0, X.shape[1]), sigma, Y)
