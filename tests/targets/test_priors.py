"""Priors of every origin: torch, Pyro, SciPy, fixed values and the unit cube."""

import math
import subprocess
import sys

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from helpers import assert_evidence
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc import PMCError, Posterior, blackbox

F64 = torch.float64


def nothing(v):
    return 0 * next(iter(v.values())).reshape(len(next(iter(v.values()))), -1).isnan().sum(1)


def assert_sampled(target, exact):
    result = pmc.sample(target, ess=2000, seed=0)
    assert result.reliable
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se + 1e-3
    return result


UNIVARIATE = [
    stats.norm([1, 2], 3),
    stats.uniform(loc=2459000.3, scale=0.5),
    stats.beta(2, b=3),
    stats.beta(2, 3, -1, 4),
    stats.gamma(2, scale=3),
    stats.gamma(2, 1, 3),
    stats.chi2(3, scale=2),
    stats.invgamma(3, scale=2),
    stats.lognorm(0.5, scale=4),
    stats.vonmises(2, 1),
    stats.vonmises(2, 1, 3),
    stats.loguniform(1e-5, 1e5),
    stats.truncnorm([-1, 0], [2, 1]),
    stats.t(4, 1e-9, 1e-12),
    stats.weibull_max(2),
    stats.rv_histogram(([1, 3], [0, 1, 2]), density=True),
]
if hasattr(stats, "Normal"):
    UNIVARIATE.append(stats.Normal(mu=[1, 2], sigma=2))
MULTIVARIATE = [
    stats.multivariate_normal([1, 2], [[2, 1], [1, 2]]),
    stats.multivariate_t([1, 2], [[2, 1], [1, 2]], df=4),
    stats.dirichlet([1, 2, 3]),
    stats.wishart(5, np.eye(2) + 1),
]


@pytest.mark.filterwarnings("ignore:Singular sample")
@pytest.mark.parametrize("law", UNIVARIATE + MULTIVARIATE)
def test_scipy_priors_keep_their_density_and_have_gradients(law):
    target = Posterior({"a": law}, lambda v: 0 * v["a"].reshape(len(v["a"]), -1).sum(1))
    x = target.draw_prior(5)
    value = target.values(x)["a"]
    step = 1e-4 * x.std(0)
    ahead, behind = (target.log_prob(x + sign * step) for sign in (1, -1))
    assert_close(target.log_prob_and_grad(x)[1] @ step, (ahead - behind) / 2, atol=1e-7, rtol=1e-3)
    for point, a, log_prior in zip(x, value, target.log_prior(x), strict=True):

        def entries(u):
            a = target._bound()._parameters(u[None])["a"][0]
            return a[tuple(torch.tril_indices(2, 2))] if a.dim() == 2 else a.flatten()[: len(u)]

        jacobian = torch.autograd.functional.jacobian(entries, point).slogdet()[1]
        assert log_prior - jacobian == pytest.approx(np.sum(law.logpdf(a.numpy())), abs=1e-6)


def test_scipy_priors_give_the_evidence_and_draw_from_the_runs_seed():
    prior = {"a": stats.truncnorm(-1, 2), "b": stats.expon(scale=2), "n": 3}
    target = Posterior(prior, lambda v: v["a"] - v["n"] * v["b"])
    exact = math.log(stats.truncnorm(-1, 2).expect(np.exp) / 7)
    state = np.random.get_state()[1].copy()
    assert assert_sampled(target, exact).log_evidence == assert_sampled(target, exact).log_evidence
    assert (np.random.get_state()[1] == state).all()


def test_a_discrete_scipy_prior():
    target = Posterior(stats.poisson(2), lambda x: 0 * x)
    x = torch.tensor([[3.0], [-1.0], [0.5]], dtype=F64)
    assert target.discrete
    assert target.log_prob(x).exp().tolist() == pytest.approx([stats.poisson(2).pmf(3), 0, 0])


def test_scipy_is_not_imported_for_other_priors():
    code = "import sys, torch, torchpmc as p; p.Posterior({'a': torch.distributions.Beta(1., 1.),"
    code += " 'b': 1}, lambda v: v['a']).log_prob(torch.ones(1, 1)); print('scipy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("two", [2, 2.0, np.float32(2), dist.Delta(torch.tensor(2.0)).expand([])])
def test_a_number_fixes_a_parameter(two):
    target = Posterior(
        {"b": two, "a": dist.Normal(0.0, 1.0), "c": np.ones(3)},
        lambda v: -0.5 * (v["a"] - v["b"] * v["c"][:, 2]) ** 2,
    )
    assert (target.dim, list(target.columns())) == (1, ["a"])
    assert list(target.values(torch.zeros(1, 1))) == ["b", "a", "c"]
    assert_evidence(target, -1 - 0.5 * math.log(2), a=1)


def test_a_result_with_fixed_values_is_reliable_and_prints():
    target = Posterior({"a": stats.norm(), "b": 2.0}, blackbox(lambda v: -((v["a"] - v["b"]) ** 2)))
    result = assert_sampled(target, -4 / 3 - 0.5 * math.log(3))
    assert (result.values["b"] == 2).all()
    assert "nan" not in str(result.summary())


def test_two_windows():
    parts = dist.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 5]))
    prior = dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts)
    assert_evidence(Posterior(prior, lambda x: 0 * x), 0.0, x=2.6)


def test_a_torus():
    target = Posterior({"x": dist.SineBivariateVonMises(*torch.tensor([3, 0, 2, 3, 0.5]))}, nothing)
    assert target.annotations().periodic == {"x": (-math.pi, math.pi)}
    assert target.log_prior(torch.zeros(1, 2)) is None  # Pyro's draws have another density
    assert_evidence(target, 0.0)


def test_a_masked_entry_is_flat_and_bounds_nothing():
    shifted = dist.TransformedDistribution(
        dist.Exponential(torch.ones(2)), dist.transforms.AffineTransform(1.0, 1.0)
    )
    target = Posterior({"a": shifted.mask(torch.tensor([True, False])).to_event(1)}, nothing)
    assert target.log_prob(torch.tensor([[3.0, -9], [-9, 3]])).tolist() == [-2, -math.inf]
    assert target.improper_priors == ("a",)
    assert target.log_prior(torch.zeros(1, 2)) is None
    flat = Posterior({"a": dist.Gamma(2.0, 2.0).mask(False)}, nothing)
    assert flat.log_prob(torch.tensor([[3.0]])).tolist() == [3]  # the Jacobian alone


@pytest.mark.parametrize("a", [0.01, 0.1])
def test_a_sparse_beta(a):
    target = Posterior({"p": stats.beta(a, a)}, lambda v: 10 * v["p"].log())
    result = assert_sampled(target, special.betaln(a + 10, a) - special.betaln(a, a))
    assert (
        target.doubts(result.particles[torch.multinomial(result.log_weights.exp(), 500, True)])
        == []
    )


@pytest.mark.parametrize(
    "prior",
    [
        dist.Beta(0.01, 0.03),
        dist.Gamma(0.001, 5.0),
        dist.InverseGamma(0.001, 5.0),
        dist.Dirichlet(torch.tensor([0.01, 0.5, 0.02])),
    ],
)
def test_sparse_draws_follow_the_log_prior(prior):
    """By Stein's identity the score has mean 0, and its product with the point has mean -1."""
    target = Posterior(
        {"a": prior}, lambda v: 0 * v["a"].clamp(max=1).reshape(len(v["a"]), -1)[:, 0]
    )
    x = target.draw_prior(20_000)
    score = (
        torch.stack(
            [
                target.log_prior(x + h) - target.log_prior(x - h)
                for h in 1e-4 * torch.eye(target.dim)
            ],
            1,
        )
        / 2e-4
    )
    for terms in (score, score * x + 1):
        assert (terms.mean(0).abs() < 4 * terms.std(0) / math.sqrt(len(x))).all()


def test_the_log_prior_calls_no_likelihood():
    target = Posterior(dist.Normal(0.0, 1.0), lambda x: 1 / 0)
    assert target.log_prior(torch.zeros(1, 1)) == pytest.approx(stats.norm.logpdf(0))
    assert pmc.Target(lambda x: x[:, 0], 1).log_prior(torch.zeros(1, 1)) is None


def test_a_prior_changed_in_place_is_seen():
    scale, x = torch.ones(1), torch.zeros(1, 1, dtype=F64)
    target = Posterior({"a": dist.Normal(0.0, scale)}, nothing)
    before = target.log_prob(x)
    scale *= 2
    assert target.log_prob(x) == pytest.approx(before - math.log(2))


def in_place(u):
    u[..., 0] = 10 * u[..., 0] - 5
    u[..., 1] = special.ndtri(u[..., 1])


def copying(u):
    return np.stack([10 * u[..., 0] - 5, special.ndtri(u[..., 1])], -1)


def as_dict(u):
    return {"k": 1.0, "a": 10 * u[..., 0] - 5, "b": -special.ndtri(1 - u[..., 1])}


def near_one(p):
    a, b = (p["a"], p["b"] * p["k"]) if isinstance(p, dict) else np.moveaxis(p, -1, 0)
    return -0.5 * ((a - 1) ** 2 / 0.25 + (b - 1) ** 2)


CUBE_EVIDENCE = math.log(0.05 * math.sqrt(math.pi)) - 0.25


@pytest.mark.parametrize("transform", [in_place, copying, as_dict])
def test_a_unit_cube(transform):
    names = None if transform is as_dict else ["a", "b"]
    batched = Posterior.from_unit_cube(transform, near_one, 2, names, vectorized=True)
    assert_evidence(batched, CUBE_EVIDENCE, a=1, b=0.5)
    single, x = Posterior.from_unit_cube(transform, near_one, 2, names), 20 * torch.randn(9, 2)
    assert_close(single.log_prob(x), batched.log_prob(x))
    assert_close(single.values(x), batched.values(x))
    assert single.log_prob(x).isfinite().all()
    assert single.values(x[:0])["a"].shape == (0,)
    assert single.fingerprint() == batched.fingerprint()


def test_a_unit_cube_without_names():
    result = assert_sampled(Posterior.from_unit_cube(copying, near_one, 2), CUBE_EVIDENCE)
    assert result.values["x"].shape == result.particles.shape


def test_a_transform_may_append_values():
    target = Posterior.from_unit_cube(lambda u: [*u, u.sum()], np.sum, 2, ["a", "b", "total"])
    assert target.values(torch.zeros(1, 2))["total"].tolist() == [1]


def test_a_posterior_beyond_the_cubes_last_float_is_doubted():
    target = Posterior.from_unit_cube(special.ndtri, lambda p: -((p[0] - 12) ** 2), 1)
    x = torch.randn(500, 1, dtype=F64) / 2
    assert all("rounds to 0 or 1" in target.doubts(x + far)[0] for far in (-8, 8))
    assert target.doubts(x + 4) == []


@given(st.floats(-1e3, 1e3), st.floats(0.01, 10))
def test_fingerprints_follow_the_numbers_alone(loc, scale):
    for make in (
        lambda loc, scale: Posterior({"a": stats.logistic(loc, scale)}, nothing),
        lambda loc, scale: Posterior({"a": stats.norm(loc, scale)}, nothing),
        lambda loc, scale: Posterior({"a": stats.norm(), "b": np.array([loc, scale])}, nothing),
        lambda loc, scale: Posterior.from_unit_cube(lambda u: loc + scale * u, np.sum, 2),
    ):
        used = make(loc, scale)
        used.log_prior(used.draw_prior(2))
        assert used.fingerprint() == make(loc, scale).fingerprint()
        assert used.fingerprint() != make(loc + 1, scale).fingerprint()
        assert used.fingerprint() != make(loc, 1.1 * scale).fingerprint()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Posterior({"a": stats.norm}, nothing), r"scipy.stats.norm\(\.\.\.\)"),
        (lambda: Posterior({"a": stats.uniform(3, -1)}, nothing), r"loc \+ scale"),
        (lambda: Posterior({"a": stats.ortho_group(2)}, nothing), "multivariate_normal"),
        (lambda: Posterior({"a": stats.truncnorm(0, [1, np.inf])}, nothing), "separate priors"),
        (lambda: Posterior({"a": (0, 1)}, nothing), r"Uniform\(low, high\)"),
        (lambda: Posterior({"a": 1.0}, nothing), "Every parameter is fixed"),
        (lambda: Posterior({"a": math.nan, "b": stats.norm()}, nothing), "cannot be NaN"),
        (lambda: Posterior.from_unit_cube(copying, near_one, 2, ["a"]), "2 different strings"),
        (lambda: Posterior.from_unit_cube(as_dict, near_one, 2, list("xyz")), "Leave `names` out"),
        (lambda: Posterior.from_unit_cube(copying, 2, 2), "log_likelihood must be a function"),
        (lambda: Posterior.from_unit_cube(lambda u: "a", np.sum, 2), "array of real numbers"),
        (lambda: Posterior.from_unit_cube(copying, near_one, 2, pool=4), "pool must be"),
        (lambda: Posterior.from_unit_cube(np.ravel, np.sum, 2, vectorized=True), "a row for each"),
    ],
)
def test_mistakes_in_priors_are_named(build, message):
    with pytest.raises(PMCError, match=message):
        build()
