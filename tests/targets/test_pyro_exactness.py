"""The density is the model's own: hard cases with exact answers, and each safeguard at work."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from idioms import ENUMERATED, SEEN, X, Y, normal, observe, positive
from pyro import deterministic, factor, plate, poutine, sample
from scipy import special, stats
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc.core.errors import PMCError, PMCWarning
from torchpmc.targets import PyroTarget
from torchpmc.targets.calling.guards import Guard
from torchpmc.targets.pyro_model.batching import squares
from torchpmc.targets.pyro_model.enumeration.parallel import Parallel
from torchpmc.targets.pyro_model.scoring import families
from torchpmc.targets.pyro_model.startup import diagnosis


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def midpoints(low, high, n):
    return low + (np.arange(n) + 0.5) * (high - low) / n


def integral(logs, *grids):
    return special.logsumexp(logs) + sum(math.log(grid[1] - grid[0]) for grid in grids)


def solar_mass():
    k = 6.674e-11 / (np.linspace(1, 3, 40) * 1.5e11) ** 2
    y = 2e30 * k + 1e-5 * np.sin(7 * np.arange(40))

    def model(k, y):
        observe(dist.Normal(sample("mass", dist.LogNormal(math.log(2e30), 1.0)) * k, 1e-5), y)

    m = midpoints(1.98e30, 2.02e30, 4000)
    logs = stats.norm.logpdf(y, m[:, None] * k, 1e-5).sum(1)
    return PyroTarget(model, k, y), integral(logs + stats.lognorm.logpdf(m, 1, scale=2e30), m)


def switches(t, y, spread=1.0):
    loc = sample("loc", dist.Normal(500.0, spread))
    height = sample("height", dist.LogNormal(0.0, 0.2))
    with plate("sources", 4):
        count = sample("on", dist.Bernoulli(0.5)).sum()
    observe(dist.Normal(count * height * torch.exp(-((t - loc) ** 2) / 2), 0.1), y)


TIMES = np.linspace(495, 505, 30)
BUMP = 3 * np.exp(-((TIMES - 500) ** 2) / 2) + 0.1 * np.sin(7 * TIMES)


def counted_switches():
    loc, height = midpoints(499.8, 500.2, 40), midpoints(0.5, 3.5, 600)
    a, b, c = np.meshgrid(loc, height, np.arange(5))
    mean = (b * c)[..., None] * np.exp(-((TIMES - a[..., None]) ** 2) / 2)
    logs = stats.norm.logpdf(BUMP, mean, 0.1).sum(-1) + stats.binom.logpmf(c, 4, 0.5)
    logs += stats.norm.logpdf(a, 500) + stats.lognorm.logpdf(b, 0.2)
    return PyroTarget(switches, TIMES, BUMP), integral(logs, loc, height)


def mask_under_to_event():
    def model(y):
        law = dist.Uniform(0.0, sample("top", dist.Exponential(0.2))).expand([5]).mask(y < 5)
        sample("y", law.to_event(1), obs=y)

    top = midpoints(0.9, 100, 200_000)
    exact = integral(math.log(0.2) - 0.2 * top - 4 * np.log(top), top)
    return PyroTarget(model, [0.2, 0.9, 0.5, 0.7, 5.0]), exact


class Summed(dist.TorchDistribution):
    arg_constraints, support = {}, dist.constraints.real

    def __init__(self, loc):
        self.loc = loc
        super().__init__()

    def log_prob(self, value):
        return dist.Normal(self.loc, 1.0).log_prob(value).sum()


def summed_log_prob():
    def model(y, z):
        observe(dist.Normal(sample("a", dist.Normal(0.0, 5000.0)), 1.0), y)
        sample("z", Summed(sample("b", dist.Normal(0.0, 10.0))), obs=z)

    y, z = 3000 + np.linspace(-1, 1, 50), np.linspace(-1, 1, 10)
    logs = [
        stats.multivariate_normal.logpdf(v, cov=np.eye(len(v)) + s**2)
        for v, s in ((y, 5000), (z, 10))
    ]
    return PyroTarget(model, y, z), sum(logs)


def sparse_beta(a=0.01):
    def model():
        sample("k", dist.Binomial(10, sample("p", dist.Beta(a, a))), obs=torch.tensor(10.0))

    return PyroTarget(model), special.betaln(a + 10, a) - special.betaln(a, a)


def two_windows():
    def model():
        parts = dist.Uniform(torch.tensor([0.0, 2]), torch.tensor([1.0, 5]))
        sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts))

    return PyroTarget(model), 0.0


def torus():
    parameters = torch.tensor([3, 0, 2, 3, 0.5])
    return PyroTarget(lambda: sample("x", dist.SineBivariateVonMises(*parameters))), 0.0


@pytest.mark.parametrize(
    "case",
    [
        solar_mass,
        counted_switches,
        mask_under_to_event,
        summed_log_prob,
        sparse_beta,
        two_windows,
        torus,
    ],
)
def test_the_evidence_is_exact_with_no_short_cut_given_up(case, device):
    target, exact = case()
    result = pmc.sample(target, ess=2000, seed=0, device=device)
    assert abs(result.log_evidence - exact) < 4 * result.log_evidence_se + 1e-3
    assert len(result.target._bound()._joint.shortcuts) == 4
    assert result.target.batched


def regression():
    observe(dist.Normal(X @ normal("beta", 3), 1.0))


@pytest.mark.parametrize("when", ["start", "verify"])
@pytest.mark.parametrize("fault", ["REWRITES", "FORMULAS"])
def test_a_wrong_short_cut_is_found_and_it_alone_is_dropped(fault, when, monkeypatch, device):
    size, total, dense = 1e-6 if when == "verify" else 0.1, families.total_log_prob, squares._dense
    if fault == "FORMULAS":
        monkeypatch.setattr(families, "total_log_prob", lambda *a: total(*a) * (1 + size))
    else:
        monkeypatch.setattr(squares, "_dense", lambda *a: (dense(*a)[0] * (1 + size), dense(*a)[1]))
    target = PyroTarget(regression).bind(device, torch.float64)
    x = 100 * torch.randn(4, 3).double()
    assert target.verify(x.to(device)) == (when == "start")
    assert fault not in {shortcut.name for shortcut in target._joint.shortcuts}
    assert len(target._joint.shortcuts) == 3 and target.verify(x.to(device))
    expected = stats.norm.logpdf(Y, x @ X.T).sum(1) + stats.norm.logpdf(x).sum(1)
    assert_close(target.log_prob(x.to(device)).cpu(), torch.from_numpy(expected))


def test_a_model_that_differs_in_a_batch_takes_the_slow_path():
    def model():
        mu = normal("mu")
        factor("f", mu * torch._C._functorch.is_batchedtensor(mu))

    with pytest.warns(PMCWarning, match="other densities"):
        assert PyroTarget(model).log_prob(column(2.0)) == pytest.approx(stats.norm.logpdf(2))


def test_start_up_compares_with_pyros_own_trace(monkeypatch):
    theirs = diagnosis.trace_log_prob
    monkeypatch.setattr(diagnosis, "trace_log_prob", lambda *args: theirs(*args) + 1)
    with pytest.raises(PMCError, match="Pyro's own trace"):
        PyroTarget(regression).bind("cpu", torch.float64)


def test_enumeration_that_is_wrong_only_at_the_posterior_is_given_up():
    assert not isinstance(PyroTarget(switches, TIMES, BUMP)._bound()._joint.enumeration, Parallel)
    lucky = PyroTarget(switches, TIMES, BUMP, 1e6).bind("cpu", torch.float64)
    x = torch.tensor([[500.0, 0.0], [500.1, 0.4]]).double()
    assert isinstance(lucky._joint.enumeration, Parallel)
    assert not lucky.verify(x) and lucky.verify(x)
    expected = PyroTarget(switches, TIMES, BUMP).log_prob(x)[0] - math.log(1e6)
    assert_close(lucky.log_prob(x)[0], expected)
    mixture = PyroTarget(ENUMERATED["mixture"]).bind("cpu", torch.float64)
    assert mixture.verify(mixture.draw_prior(8))


@pytest.mark.parametrize("through_numpy", [False, True])
def test_a_buffer_that_is_refilled_is_recorded_as_it_was(through_numpy):
    def model():
        b, buffer = normal("b"), torch.zeros(2)
        for t in range(3):
            (buffer.numpy() if through_numpy else buffer)[:] = t
            factor(f"f{t}", (b * buffer).sum())

    target = PyroTarget(model).bind("cpu", torch.float64)
    assert len(target._joint.shortcuts) == 4
    assert target.log_prob(column(1.0)) == pytest.approx(6 + stats.norm.logpdf(1))


def test_an_infinite_entry_that_no_row_uses_does_no_harm():
    def model():
        effects = normal("a", 3) / torch.tensor([1.0, 0.0, 1.0])
        observe(dist.Normal(effects[2 * SEEN], 1.0))

    target = PyroTarget(model).bind("cpu", torch.float64)
    assert len(target._joint.shortcuts) == 4
    assert target.log_prob(torch.ones(1, 3).double()).isfinite()


def test_masks_under_a_transform_and_on_a_latent_event():
    def model():
        keep = torch.tensor([True, False])
        top = sample("top", dist.Gamma(3.0, 1.0).expand([2]).mask(keep).to_event(1))[0]
        law = dist.Uniform(0.0, top).expand([2]).mask(keep)
        shifted = dist.TransformedDistribution(law, dist.transforms.AffineTransform(1.0, 1.0))
        sample("y", shifted, obs=torch.tensor([1.5, 90.0]))

    assert PyroTarget(model).log_prob(column(0.0)) == pytest.approx(stats.gamma.logpdf(1, 3))


def test_observations_from_a_mixture_whose_components_have_different_supports():
    def model():
        parts = dist.Pareto(torch.tensor([1.0, 5.0]), positive("shape"))
        law = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), parts)
        sample("y", law, obs=torch.tensor(2.0))

    expected = stats.halfnorm.logpdf(1, scale=2) + math.log(0.5 * stats.pareto.pdf(2, 1))
    assert PyroTarget(model).log_prob(column(0.0)) == pytest.approx(expected)


def test_mass_where_a_transform_saturates_is_scored_or_doubted():
    exact, _ = sparse_beta()
    x = exact.draw_prior(400).abs()
    assert x.max() > 100 and exact.doubts(x) == []

    def tempered():
        with poutine.scale(scale=0.999):
            sample("p", dist.Beta(0.01, 0.01))

    assert "'p'" in PyroTarget(tempered).doubts(x)[0]


@pytest.mark.parametrize("given", ["as argument", "closed over", "made inside"])
def test_unix_times_keep_their_digits_in_a_float32_run(given, device):
    times = 1.7e9 + torch.arange(40.0).double()

    def model(t=None):
        t = (
            torch.arange(40).double() + 1.7e9
            if given == "made inside"
            else times
            if t is None
            else t
        )
        observe(dist.Normal(normal("b") * (t - t[0]), 1.0))

    target = PyroTarget(model, *[times][: given == "as argument"])
    found = target.log_prob(torch.full((1, 1), 0.125, device=device))
    expected = stats.norm.logpdf(Y, np.arange(40) / 8).sum() + stats.norm.logpdf(0.125)
    assert found.dtype == torch.float32 and found.item() == pytest.approx(expected)


def test_verify_widens_a_float32_run_that_loses_digits():
    target = PyroTarget(lambda: observe(dist.Normal(normal("b") + 1e7 - 1e7, 1.0)))
    target, x = target.bind("cpu", torch.float32), torch.tensor([[0.25]])
    assert not target.verify(x) and target.verify(x)
    expected = stats.norm.logpdf(Y, 0.25).sum() + stats.norm.logpdf(0.25)
    assert target.log_prob(x).item() == pytest.approx(expected)
    assert target.values(x)["b"].dtype == torch.float32


def test_a_models_own_except_runs_for_just_the_particles_that_fail(device):
    def model():
        matrix = normal("r") * torch.eye(2)
        try:
            tril = torch.linalg.cholesky(matrix)
        except RuntimeError:
            tril = torch.eye(2)
        factor("f", tril.sum())

    target, x = PyroTarget(model), column(4.0, -1.0, 9.0)
    expected = torch.tensor([4.0, 2.0, 6.0]) + dist.Normal(0.0, 1.0).log_prob(x[:, 0])
    assert_close(target.log_prob(x.to(device)).cpu(), expected)
    assert target.batched


@pytest.mark.filterwarnings("ignore", category=PMCWarning)
def test_a_write_through_a_view_of_a_float32_matrix_reaches_it():
    def model():
        matrix = torch.from_numpy(np.eye(2, dtype=np.float32))
        matrix.diagonal().add_(0.5)
        factor("f", normal("x") * matrix.sum())

    assert PyroTarget(model).log_prob(column(1.0)) == pytest.approx(3 + stats.norm.logpdf(1))


@pytest.mark.parametrize("noise", [lambda: torch.randn(()), np.random.default_rng(0).normal])
def test_a_deterministic_site_draws_its_own_noise_for_each_particle(noise):
    target = PyroTarget(lambda: deterministic("new", normal("mu") + noise()))
    values = target.bind("cpu", torch.float64, 16).values(torch.zeros(50, 1).double())
    assert len(values["new"].unique()) == 50


@pytest.mark.parametrize("closed_over", [False, True])
def test_an_unbound_target_follows_its_data(closed_over):
    y, calls = Y.clone(), []
    target = PyroTarget(
        lambda given=y: calls.append(observe(dist.Normal(normal("mu"), 1.0), given)),
        *[y][closed_over:],
    )
    for _ in range(2):
        expected = stats.norm.logpdf(y).sum() + stats.norm.logpdf(0)
        assert target.log_prob(column(0.0)) == pytest.approx(expected)
        calls.clear()
        target.log_prob(column(0.0))
        assert len(calls) == 1  # not bound again
        y.numpy()[:] += 1


def test_a_masked_discrete_site_with_an_unmasked_child_is_named(recwarn):
    def model(child_mask):
        mu = normal("mu")
        with plate("rows", 40):
            z = sample("z", dist.Bernoulli(0.3).mask(SEEN))
            sample("y", dist.Normal(mu * z, 1.0).mask(child_mask), obs=Y)

    PyroTarget(model, SEEN).bind("cpu", torch.float64)
    assert not recwarn
    with pytest.warns(PMCWarning, match=r"\['z'\] are masked"):
        PyroTarget(model, True).bind("cpu", torch.float64)


def test_invalid_parameters_never_reach_a_sampler():
    def model():
        p = normal("p")
        sample("bit", dist.Bernoulli(p), obs=torch.ones(()))
        sample("count", dist.Poisson(p), obs=torch.ones(()))
        pyro.deterministic("twice", 2 * p)

    drawn = PyroTarget(model).predictive(column(0.5, -1.0))
    assert drawn["bit"].isnan().tolist() == drawn["count"].isnan().tolist() == [False, True]
    assert drawn["twice"].tolist() == [1, -2]  # the row was not lost to an exception


def test_the_guard_moves_host_data_only_where_they_meet_the_device():
    host, index = torch.arange(3.0), torch.zeros(2, dtype=torch.long, device="meta")
    with Guard(torch.empty(0, dtype=torch.float64, device="meta")):
        assert host.cpu().detach().double().numpy().tolist() == [0, 1, 2]
        assert host[index].is_meta and (host[:2] * index).is_meta and host.new_zeros(1).is_meta


@pytest.mark.parametrize("edge", [0.0, -50.0])
def test_a_models_own_except_for_an_invalid_distribution_runs(edge):
    def model():
        try:
            law = dist.Exponential(normal("rate") - edge)
        except ValueError:
            law = dist.Exponential(1.0)
        sample("y", law, obs=torch.zeros(()))

    with pytest.warns(PMCWarning, match="catches the error"):
        target = PyroTarget(model).bind("cpu", torch.float64)
        target.log_prob(column(-60.0))
        assert target.verify(column(1.0)) == (edge == 0)
    assert target.log_prob(column(-60.0)) == pytest.approx(stats.norm.logpdf(60))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("source", ["prior", "data"])
def test_float32_that_was_too_coarse_before_the_run_is_doubted(source, dtype):
    def date(part):
        return torch.tensor(2459000.3, dtype=dtype if part == source else torch.float64)

    prior = dist.Normal(date("prior"), 0.05)

    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("t", prior), 0.05), obs=y)

    draws = 2459000.28 + 0.03 * torch.randn(20, 1, dtype=torch.float64)
    doubts = PyroTarget(model, date("data")).doubts(draws)
    assert ["float32" in doubt for doubt in doubts] == [True] * (dtype == torch.float32)
