"""The common families at any shape, against arithmetic with hundreds of digits."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pyro import plate, sample
from pyro.distributions.transforms import AffineTransform, PowerTransform
from scipy import special, stats
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc.core.special import log_rising
from torchpmc.targets.spaces.large_shapes import accurate

mp = pytest.importorskip("mpmath").mp.clone()
mp.dps = 350
lg, log = mp.loggamma, mp.log


def T(value):
    return torch.tensor(value, dtype=torch.float64)


def negative_binomial(k, r, m):
    return lg(r + k) - lg(r) - lg(k + 1) + r * log(r / (r + m)) + k * log(m / (r + m))


def inflated(k, logs):
    return log(mp.mpf(1) / 4 * (k == 0) + mp.mpf(3) / 4 * mp.exp(logs))


def compound(counts, alphas):
    terms = [lg(a + k) - lg(a) - lg(k + 1) for k, a in zip(counts, alphas, strict=True)]
    return sum(terms) - lg(sum(alphas) + sum(counts)) + lg(sum(alphas)) + lg(sum(counts) + 1)


def gamma(x, a, rate):
    return a * log(rate) + (a - 1) * log(x) - rate * x - lg(a)


def dirichlet(xs, alphas):
    return lg(sum(alphas)) + sum((a - 1) * log(x) - lg(a) for x, a in zip(xs, alphas, strict=True))


def student(square, df, dim):
    height = lg((df + dim) / 2) - lg(df / 2) - dim * log(mp.pi * df) / 2
    return height - (df + dim) / 2 * log(1 + square / df)


def by_logits(a, m):
    return {"total_count": a, "logits": m.log() - a.log()}


def shares(a, m):
    return [a * m / 8, a * (1 - m / 4), a * m / 8]


# From a shape a and a mean m near 2: the law, its exact log density, and some values.
LIMITS = {
    "logits": (
        lambda a, m: dist.NegativeBinomial(**by_logits(a, m)),
        negative_binomial,
        [0, 3, 250],
    ),
    "probs": (lambda a, m: dist.NegativeBinomial(a, m / (a + m)), negative_binomial, [0, 3]),
    "gamma_poisson": (lambda a, m: dist.GammaPoisson(a, a / m), negative_binomial, [0, 3]),
    "inflated": (
        lambda a, m: dist.ZeroInflatedNegativeBinomial(**by_logits(a, m), gate=T(0.25)),
        lambda k, a, m: inflated(k, negative_binomial(k, a, m)),
        [0, 3],
    ),
    "beta_binomial": (
        lambda a, m: dist.BetaBinomial(a * m, a, 9),
        lambda k, a, m: compound([k, 9 - k], [a * m, a]),
        [0, 3, 9],
    ),
    "extended": (
        lambda a, m: dist.ExtendedBetaBinomial(a * m, a, 9),
        lambda k, a, m: compound([k, 9 - k], [a * m, a]),
        [3],
    ),
    "inflated_beta_binomial": (
        lambda a, m: dist.ZeroInflatedDistribution(
            dist.BetaBinomial(m, a, 9), gate_logits=T(-math.log(3))
        ),
        lambda k, a, m: inflated(k, compound([k, 9 - k], [m, a])),
        [0, 3],
    ),
    "dirichlet_multinomial": (
        lambda a, m: dist.DirichletMultinomial(torch.stack(shares(a, m)), 7),
        lambda k, a, m: compound(k, shares(a, m)),
        [[2, 0, 5]],
    ),
    "student": (
        lambda a, m: dist.StudentT(a, m, 2.0),
        lambda x, a, m: student((x - m) ** 2 / 4, a, 1) - log(2),
        [1.5, -40],
    ),
    "folded_student": (
        lambda a, m: dist.FoldedDistribution(dist.StudentT(a, 0.0, m)),
        lambda x, a, m: student((x / m) ** 2, a, 1) - log(m / 2),
        [1.5],
    ),
    "multivariate_student": (
        lambda a, m: dist.MultivariateStudentT(a, torch.zeros(3), m * torch.eye(3)),
        lambda x, a, m: student(sum(each**2 for each in x) / m**2, a, 3) - 3 * log(m),
        [[1, -2, 0.5]],
    ),
    "fisher_snedecor": (
        lambda a, m: dist.FisherSnedecor(2 * m, 2 * a),
        lambda x, a, m: (
            dirichlet([m * x / (m * x + a), a / (m * x + a)], [m, a])
            + log(m * a / (m * x + a) ** 2)
        ),
        [1.5],
    ),
}
# These narrow without end, so they are scored a standard deviation from their means.
PEAKS = {
    "gamma": (
        lambda a, m: dist.Gamma(a, a / m),
        lambda x, a, m: gamma(x, a, a / m),
        lambda e: 2 + e,
    ),
    "inverse_gamma": (
        lambda a, m: dist.InverseGamma(a, a * m),
        lambda x, a, m: gamma(1 / x, a, a * m) - 2 * log(x),
        lambda e: 2 + e,
    ),
    "beta": (
        lambda a, m: dist.Beta(a * m, 6 * a),
        lambda x, a, m: dirichlet([x, 1 - x], [a * m, 6 * a]),
        lambda e: 0.25 + e / 8,
    ),
    "lopsided_beta": (
        lambda a, m: dist.Beta(m, a),
        lambda x, a, m: dirichlet([x, 1 - x], [m, a]),
        lambda e: e * e / 2,
    ),
    "dirichlet": (
        lambda a, m: dist.Dirichlet(torch.stack(shares(a, m))),
        lambda x, a, m: dirichlet([x[0], 1 - x[0] - x[2], x[2]], shares(a, m)),
        lambda e: [0.25 + e / 8, 0.5 - e / 4, 0.25 + e / 8],
    ),
}


def assert_exact(law, exact, value, shape, tolerance):
    """A model's density and gradient, on its tape and as a plain run, in log a and log m."""

    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), (2,))
        sample("y", law(*sample("logs", flat).exp()), obs=T(value))

    x = T([[math.log(a), math.log(2)] for a in shape])
    target = pmc.PyroTarget(model).bind("cpu", torch.float64)
    assert target.verify(x) and target.batched
    wide = [mp.mpf(each) for each in value] if isinstance(value, list) else mp.mpf(value)
    step = mp.mpf(10) ** -25
    for point, found, slope in zip(x.exp().tolist(), *target.log_prob_and_grad(x), strict=True):
        a, m = map(mp.mpf, point)
        here = exact(wide, a, m)
        moved = exact(wide, a * (1 + step), m), exact(wide, a, m * (1 + step))
        expected = [float(here), *(float((each - here) / step) for each in moved)]
        assert_close(torch.cat([found[None], slope]), T(expected), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", LIMITS)
def test_a_family_tends_to_its_limit(name):
    law, exact, values = LIMITS[name]
    for value in values:
        assert_exact(law, exact, value, [1e-4, 0.7, 1350, 1353, 1e6, 1e17, 1e80, 1e140], 1e-8)


@pytest.mark.parametrize("name", PEAKS)
def test_a_family_that_narrows_keeps_the_digits_that_its_value_has(name):
    law, exact, value = PEAKS[name]
    for shape in (0.01, 1353, 1e9, 1e17):
        assert_exact(law, exact, value(min(1, shape**-0.5)), [shape], 1e-9 + 1e-14 * shape**0.5)


@given(st.floats(-30, 85), st.integers(0, 300), st.sampled_from([torch.float32, torch.float64]))
@settings(max_examples=100, deadline=None, derandomize=True)
def test_the_rising_factorial_is_right_to_its_own_size(log_a, k, dtype):
    a = torch.tensor(log_a, dtype=dtype).exp()
    exact = float(lg(mp.mpf(a.item()) + k) - lg(a.item()))
    slack = 3e-5 if dtype == torch.float32 else 1e-11
    assert log_rising(a, k).item() == pytest.approx(exact, rel=slack / 10, abs=slack)


def test_the_edges_are_as_in_pyro():
    laws = {
        dist.NegativeBinomial(T([0.0, 0.0, 1e5]), logits=T(-9.0)): T([0.0, 2.0, 2.0]),
        dist.Gamma(T([0.5, 1.0, 2.0, 1e5]), 2.0): T(0.0),
        dist.Beta(T([0.5, 1.0, 2.0, 1e5]), 2.0): T(0.0),
        dist.ExtendedBetaBinomial(T(1e5), 2.0, 4, validate_args=False): T([-1.0, 2.0, 5.0]),
        dist.Dirichlet(T([[300.0, 500.0], [1e5, 1.0]])): T([[0.4, 0.6000005], [1.0, 0.0]]),
    }
    for law, value in laws.items():
        assert accurate(law) is not law
        assert_close(accurate(law).log_prob(value), law.log_prob(value), rtol=1e-9, atol=1e-8)


def test_pyros_own_density_is_the_reference_wherever_it_has_its_digits():
    law = dist.ZeroInflatedNegativeBinomial(T(50.0), logits=T(0.0), gate=T(0.1))
    assert accurate(law) is law


PRIORS = {
    "gamma": (dist.Gamma(T(1e17), 1e17), lambda u: gamma(mp.exp(u), 1e17, 1e17) + u),
    "beta": (
        dist.Beta(T(1e17), 1e17),
        lambda u: (
            dirichlet([1 / (1 + mp.exp(s)) for s in (u, -u)], [mp.mpf(1e17)] * 2)
            - log(2 + 2 * mp.cosh(u))
        ),
    ),
    "student": (
        dist.StudentT(T(1e17), 0.0, 1e-9),
        lambda u: student(u**2 * 1e18, mp.mpf(1e17), 1) + 9 * log(10),
    ),
    "scipy_student": (
        stats.multivariate_t([0.0], 1e-18, df=1e17),
        lambda u: student(u**2 * 1e18, mp.mpf(1e17), 1) + 9 * log(10),
    ),
}
PRIORS["dirichlet"] = (dist.Dirichlet(T([1e17, 1e17])), PRIORS["beta"][1])


@pytest.mark.parametrize("name", PRIORS)
def test_as_the_prior_of_a_posterior(name):
    prior, exact = PRIORS[name]
    x = T([[3e-9], [-1e-9]])
    found = pmc.Posterior({"x": prior}, lambda v: v["x"].new_zeros(len(v["x"]))).log_prob(x)
    assert_close(found, T([float(exact(mp.mpf(u))) for u in x[:, 0].tolist()]), rtol=0, atol=1e-6)


def test_the_mass_in_the_poisson_limit_is_counted():
    y = np.random.default_rng(1).poisson(6.0, 30).astype(float)

    def model(y):
        mean, dispersion = sample("m", dist.Gamma(4.0, 1.0)), sample("r", dist.LogNormal(45.0, 8.0))
        with plate("rows", len(y)):
            sample("y", dist.GammaPoisson(dispersion, dispersion / mean), obs=y)

    total = 4 + y.sum()
    poisson = (
        special.gammaln(total) - total * math.log(31) - math.log(6) - special.gammaln(y + 1).sum()
    )
    result = pmc.sample(pmc.PyroTarget(model, y), ess=2000, seed=0)
    assert result.reliable and result.target.batched
    assert abs(result.log_evidence - poisson) < 4 * result.log_evidence_se + 1e-3


def moved(base, *transforms):
    return dist.TransformedDistribution(base, list(transforms))


MOVED = {  # with the means that they have
    "gamma": (lambda: moved(dist.Gamma(0.01, 1.0), AffineTransform(3.0, 2.0)), 3.02),
    "reflected": (lambda: moved(dist.Gamma(0.5, 1.0), AffineTransform(3.0, -2.0)), 2.0),
    "beta": (lambda: moved(dist.Beta(0.02, 0.06), AffineTransform(-1.0, 4.0)), 0.0),
    "root": (
        lambda: moved(dist.Gamma(0.5, 1.0), PowerTransform(T(0.5)), AffineTransform(1.0, 1.0)),
        1 + math.pi**-0.5,
    ),
    "vector": (
        lambda: moved(
            dist.Beta(0.1, 0.1).expand([2]), AffineTransform(torch.ones(2), 2.0, event_dim=1)
        ),
        2.0,
    ),
    "scipy_gamma": (lambda: stats.gamma(0.01, loc=3, scale=2), 3.02),
    "scipy_beta": (lambda: stats.beta(0.02, 0.06, loc=-1, scale=4), 0.0),
}


@pytest.mark.parametrize(
    ("name", "in_pyro"), [(n, p) for n in MOVED for p in (False, True) if not p or "scipy" not in n]
)
def test_a_shifted_or_scaled_prior_keeps_the_mass_at_its_bound(name, in_pyro):
    prior, mean = MOVED[name]
    target = pmc.Posterior({"x": prior()}, lambda v: v["x"].new_zeros(len(v["x"])))
    target = pmc.PyroTarget(lambda: sample("x", prior())) if in_pyro else target
    result = pmc.sample(target, ess=1000, seed=0)
    assert result.reliable and abs(result.log_evidence) < 4 * result.log_evidence_se + 1e-3
    drawn = target.values(target.draw_prior(1000))["x"]
    for values in (result.resample(1000, seed=0)["x"], drawn):
        assert abs(values.mean() - mean) < 6 * drawn.std() / 1000**0.5


def test_a_shift_that_float32_has_rounded_is_doubted():
    prior = moved(dist.Gamma(0.5, 10.0), AffineTransform(torch.tensor(2459000.3), 1.0))
    target = pmc.Posterior(prior, lambda x: 0 * x[:, 0])
    assert "float32" in target.doubts(target.draw_prior(100))[0]


def test_a_shift_and_a_scale_may_be_latent_and_the_scale_of_either_sign():
    def model():
        loc, scale = sample("ends", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        with plate("copies", 2):
            sample("x", moved(dist.Gamma(0.5, 1.0), AffineTransform(loc, scale)))

    target, x = pmc.PyroTarget(model), T([[1.0, -2.0, 0.3, -90.0], [0.5, 3.0, 0.0, 1.0]])
    expected = stats.norm.logpdf(x[:, :2]).sum(1) + stats.loggamma.logpdf(x[:, 2:], 0.5).sum(1)
    assert_close(target.log_prob(x), T(expected))
    assert_close(target.values(x)["x"], x[:, :1] + x[:, 1:2] * x[:, 2:].exp())
    assert target.batched and target.verify(x)
