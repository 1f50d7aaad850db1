"""What PyroTarget refuses, what it survives and what it leaves alone."""

import math
import traceback

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from idioms import X, Y, among, normal, observe, positive
from pyro import factor, plate, poutine, sample
from scipy import stats
from torch.testing import assert_close

from torchpmc.core.errors import PMCError, PMCWarning
from torchpmc.targets import PyroTarget

HOLED = Y.where(torch.arange(40) != 7, math.nan)


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def subsampled(**options):
    mu = normal("mu")
    with plate("rows", 40, **options) as rows:
        sample("y", dist.Normal(mu, 1.0), obs=Y[rows])


def stateful(y):
    y += 1
    observe(dist.Normal(normal("mu"), 1.0), y)


def unbroadcastable():
    mu = normal("mu")
    with plate("rows", 40):
        z = sample("z", dist.Bernoulli(0.5))
    sample("y", dist.Normal(mu * z.sum(), 1.0), obs=Y[0])


REFUSED = {
    "'rows' subsamples 5": (lambda: subsampled(subsample_size=5)),
    "'rows' subsamples 3": (lambda: subsampled(subsample=torch.arange(3))),
    "'n' is a discrete latent": (lambda: sample("n", dist.Poisson(positive("rate")))),
    "'extra' is sampled at some points": (lambda: normal("extra") if normal("mu") > 0 else None),
    "'slab' is sampled at some points": (
        lambda: normal("mu") + (normal("slab") if sample("z", dist.Bernoulli(0.5)) else 0)
    ),
    "'x' has shape": (lambda: normal("x", 2 if normal("mu") > 0 else 3)),
    "'x' depends on a discrete": (
        lambda: sample("x", dist.Uniform(0.0, 1 + sample("z", dist.Bernoulli(0.5))))
    ),
    "'z' have more than": unbroadcastable,
    "'way'.*no bijection": (lambda: sample("way", dist.ProjectedNormal(torch.ones(3)))),
    "two sites named 'mu'": (lambda: normal("mu") + normal("mu")),
    "no continuous latent": (lambda: observe(dist.Normal(0.0, 1.0))),
    "'y' differs.*torch.randn": (lambda: observe(dist.Normal(normal("mu") + torch.randn(()), 1.0))),
    "'y' differs.*NumPy": (
        lambda: observe(dist.Normal(normal("mu") + np.random.default_rng().normal(), 1.0))
    ),
    r"'y' observes nan at index \[7\]": (lambda: observe(dist.Normal(normal("mu"), 1.0), HOLED)),
    "'y' observes.*Poisson": (lambda: observe(dist.Poisson(positive("rate")), Y.abs())),
    "'y' observes.*LogNormal": (lambda: observe(dist.LogNormal(normal("mu"), 1.0))),
    "'y' observes.*Categorical": (
        lambda: observe(dist.Categorical(logits=normal("w", 3)), torch.tensor([1, 2, 3]))
    ),
    r"'y' has a parameter that is NaN.*\[7\]": (
        lambda: observe(dist.Normal(normal("b") * HOLED, 1.0))
    ),
    "NaN at every point tried, starting with site 'y'": (
        lambda: observe(dist.Normal(normal("b") * (HOLED - HOLED.mean()), 1.0))
    ),
    "'y' gives its Normal an invalid `scale`": (lambda: observe(dist.Normal(normal("mu"), Y))),
    "'y' has an infinite density": (lambda: observe(dist.Gamma(0.5, positive("rate")), 0 * Y)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_site(message):
    with pytest.raises(PMCError, match=message):
        PyroTarget(REFUSED[message]).bind("cpu", torch.float64)


def test_hidden_state_is_refused_and_the_users_data_are_untouched():
    y = Y.clone()
    with pytest.raises(PMCError, match="'y' differs"):
        PyroTarget(stateful, y).bind("cpu", torch.float64)
    assert torch.equal(y, Y)


def test_wrong_models_arguments_and_points():
    with pytest.raises(PMCError, match=r"not PyroTarget\(model\(data\)\)"):
        PyroTarget(None)
    with pytest.raises(PMCError, match=r"stateful\(y\).*'y'"):
        PyroTarget(stateful)
    with pytest.raises(PMCError, match=r"\[N, 1\]"):
        PyroTarget(lambda: normal("mu")).log_prob(torch.zeros(3, 2))


@pytest.mark.filterwarnings("ignore", category=PMCWarning)
def test_a_site_that_appears_only_far_away_is_refused_when_met():
    target = PyroTarget(lambda: normal("extra") if normal("mu") > 1e5 else None)
    assert target.log_prob(column(0.0)).isfinite().all()
    with pytest.raises(PMCError, match="'extra'"):
        target.log_prob(column(0.0, 1e6))


@pytest.mark.parametrize("at_start", [True, False])
def test_a_real_bug_keeps_its_traceback(at_start):
    def buggy():
        position = (normal("mu") > 1e5).long().reshape(1) + at_start
        observe(dist.Normal(torch.zeros(1)[position], 1.0))

    with pytest.raises(IndexError) as caught:
        PyroTarget(buggy).log_prob(column(1e6))
    assert "buggy" in [frame.name for frame in traceback.extract_tb(caught.tb)]


def pair(r):
    return torch.eye(2) + r * (1 - torch.eye(2))


FAILING = {}  # each is sound at 0.5 and fails at -2


@among(FAILING)
def failed_cholesky():
    sample("y", dist.MultivariateNormal(torch.zeros(2), pair(normal("r"))), obs=Y[:2])


@among(FAILING)
def singular_solve():
    factor("f", torch.linalg.solve(pair(normal("r") / 2), torch.tensor([1.0, 2.0])).sum())


@among(FAILING)
def eigenvalues_of_nan():
    factor("f", torch.linalg.eigvalsh(pair(normal("r").sqrt())).sum())


@among(FAILING)
def negative_scale():
    observe(dist.Normal(0.0, normal("s")))


@among(FAILING)
def negative_rate_with_zero_counts():
    observe(dist.Poisson(normal("rate")), 0 * Y)


@among(FAILING)
def probability_out_of_range():
    observe(dist.Bernoulli(normal("p")), 0 * Y)


@among(FAILING)
def validation_asked_for():
    observe(dist.Poisson(normal("rate"), validate_args=True), 0 * Y)


@among(FAILING)
def scored_by_hand():
    factor("f", dist.Exponential(1.0).log_prob(normal("wait")))


@pytest.mark.parametrize("name", FAILING)
def test_a_failure_costs_one_particle_and_no_second_pass(name, device):
    calls = []
    target = PyroTarget(lambda: calls.append(FAILING[name]())).bind(device, torch.float64)
    x = column(0.5, -2.0, 0.5).to(device)
    assert target.batched
    for passes in (0, 1):
        calls.clear()
        assert target.log_prob(x).isnan().tolist() == [False, True, False]
        assert len(calls) == passes
        assert target.log_prob_and_grad(x)[1][::2].isfinite().all()
        target._joint.tape = None


@pytest.mark.filterwarnings("ignore", category=PMCWarning)
def test_a_numerical_exception_on_the_slow_path_costs_one_particle():
    target = PyroTarget(lambda: pyro.deterministic("root", torch.tensor(math.sqrt(normal("x")))))
    assert target.log_prob(column(4.0, -1.0)).isnan().tolist() == [False, True]
    assert_close(
        target.values(column(4.0, -1.0))["root"], column(2, math.nan)[:, 0], equal_nan=True
    )


@pytest.mark.parametrize(
    ("law", "inside", "outside"),
    [(lambda t: dist.Uniform(0.0, t), 2.1234e9, 1.0), (lambda t: dist.Pareto(t, 2.0), 1.0, 2e9)],
)
def test_an_observation_beyond_a_latent_bound_is_impossible_but_not_bad_data(law, inside, outside):
    target = PyroTarget(lambda: sample("y", law(positive("t")), obs=torch.tensor(1e9)))
    possible, impossible = target.log_prob(column(inside, outside).log())
    assert possible.isfinite()
    assert impossible == -math.inf


def test_a_model_impossible_at_every_trial_point_is_accepted():
    def model():
        mu = sample("mu", dist.Normal(0.0, 1e7))
        sample("y", dist.Uniform(mu - 1, mu + 1), obs=torch.tensor(1e6))

    assert PyroTarget(model).log_prob(column(0.0, 1e6)).isfinite().tolist() == [False, True]


def test_a_saturated_transform_is_a_failure_but_a_true_infinity_is_not():
    sparse = PyroTarget(lambda: factor("f", -0.5 * positive("x").log()))
    assert sparse.log_prob(column(-800.0)).isnan()
    target = PyroTarget(lambda: factor("f", 1 / (normal("x") - 1).abs()))
    assert target.log_prob(column(1.0)) == math.inf


@pytest.mark.parametrize("data", [torch.float32, torch.float64])
@pytest.mark.parametrize("run", [torch.float32, torch.float64])
def test_data_of_either_precision_anywhere(data, run, device):
    closed_over, layer = X.to(data), torch.nn.Linear(3, 1, dtype=data)

    def model(given):
        beta = normal("beta", 3)
        mean = closed_over @ beta + given["X"] @ beta.float() + layer(beta) + torch.zeros(40)
        observe(dist.Normal(mean, 1.0), Y.to(data))

    x = torch.randn(3, 3, dtype=data)
    mean = (2 * x @ closed_over.T + layer(x)).detach()
    expected = stats.norm.logpdf(Y, mean).sum(1) + stats.norm.logpdf(x).sum(1)
    found = PyroTarget(model, {"X": closed_over}).log_prob(x.to(device, run))
    assert_close(found, torch.from_numpy(expected).to(device, run), rtol=1e-5, atol=0)
    assert layer.weight.dtype == data


def test_params_are_held_and_the_store_and_generator_are_left_alone():
    def model():
        sample("x", dist.Normal(pyro.param("fitted") + pyro.param("new", torch.randn(())), 1.0))

    store = pyro.get_param_store()
    store["fitted"] = torch.tensor(3.0)
    target, state = PyroTarget(model), torch.get_rng_state()
    before = target.bind("cpu", torch.float64).log_prob(column(0.0))
    assert list(store.keys()) == ["fitted"]
    assert torch.equal(state, torch.get_rng_state())
    store["fitted"] = torch.tensor(-5.0)
    assert target.bind("cpu", torch.float64).log_prob(column(0.0)) == before
    assert PyroTarget(model).log_prob(column(0.0)) != before


def test_outer_handlers_and_grad_modes_change_nothing():
    def model():
        observe(dist.Normal(normal("mu"), 1.0))

    expected = PyroTarget(model).log_prob_and_grad(column(0.5))
    for context in (torch.no_grad(), torch.inference_mode(), poutine.scale(scale=2.0)):
        with context:
            assert_close(PyroTarget(model).log_prob_and_grad(column(0.5)), expected)


def test_no_batch_exceeds_the_chunk_size(monkeypatch):
    sizes, vmap = [], torch.vmap

    def recording(function, **options):
        return lambda x, *rest: sizes.append(len(x)) or vmap(function, **options)(x, *rest)

    monkeypatch.setattr(torch, "vmap", recording)
    target = PyroTarget(lambda: observe(dist.Laplace(normal("mu"), 1.0)))
    target = target.bind("cpu", torch.float64, chunk_size=8)
    x = target.draw_prior(100)
    for method in (target.log_prob, target.log_prob_and_grad, target.values, target.predictive):
        method(x)
    assert max(sizes) == 8
    assert target.bind("cpu", torch.float64, chunk_size=8) is target


def test_the_fingerprint_names_the_argument_that_changed():
    def model(x, y):
        observe(dist.Normal(normal("b") * x, 1.0), y)

    first = PyroTarget(model, X[:, 0], Y).fingerprint()
    second = PyroTarget(model, X[:, 0].clone(), y=Y + 1).bind("cpu", torch.float32).fingerprint()
    assert [part for part in first if first[part] != second[part]] == ["argument 'y'"]
