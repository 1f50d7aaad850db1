"""Target, Posterior and blackbox."""

import math
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import assert_evidence
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as dist
from torch.distributions import constraints
from torch.testing import assert_close

from torchpmc.core.errors import PMCError
from torchpmc.targets import Posterior, Target, blackbox
from torchpmc.targets.spaces.supports import bijection


def bowl(x):
    return -(x * x).sum(-1)


def nothing(x):
    return 0 * x.flatten(1).sum(1)


def test_a_simplex_has_one_coordinate_fewer():
    law = dist.Dirichlet(torch.tensor([1.0, 2.0, 3.0]))
    target = Target(law.log_prob, 3, support=constraints.simplex, names=["a", "b", "c"])
    assert target.dim == 2
    assert_evidence(target, 0.0, c=0.5)


def test_bounds_for_each_coordinate():
    support = constraints.interval(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 4.0]))
    assert_evidence(Target(nothing, 2, support=support), math.log(6))


def test_a_discrete_function_is_asked_only_about_its_support():
    table = torch.tensor([0.2, 0.8]).log()
    target = Target(lambda x: table[x[:, 0].long()], 1, support=constraints.integer_interval(0, 1))
    x = torch.tensor([[1.0], [5.0], [0.5]])
    assert target.discrete
    assert_close(target.log_prob(x).exp(), torch.tensor([0.8, 0, 0]))
    assert target.log_prob_and_grad(x) is None


@pytest.mark.parametrize(
    ("prior", "shape"),
    [
        (dist.Gamma(2.0, 3.0), (1,)),
        (dist.Gumbel(0.0, 1.0), (1,)),
        (dist.Uniform(torch.zeros(2), torch.tensor([1.0, 3.0]), validate_args=True), (2,)),
        (dist.MultivariateNormal(torch.ones(2), torch.eye(2) + 0.5), (2,)),
        (dist.Dirichlet(torch.ones(2, 2) + 1), (2, 2)),
        (dist.LKJCholesky(3, 2.0), (3, 3)),
        (dist.Wishart(torch.tensor(5.0), torch.eye(2)), (2, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore:Singular sample")
def test_priors_of_every_shape(prior, shape, device):
    assert_evidence(Posterior(prior, nothing), 0.0)
    with torch.device("meta"):
        target = Posterior(prior, nothing).bind(device, torch.float64)
        x = target.draw_prior(7)
        assert target.values(x)["x"].shape == (7, *shape)
        assert target.log_prob(x).isfinite().all()
        assert not (target.log_prob_and_grad(1e8 * x)[0] == math.inf).any()
        assert target.log_prob(x[:0]).shape == (0,)


def test_scalar_and_named_priors():
    def coin(p):
        return 7 * p.log() + 3 * (-p).log1p()

    assert_evidence(Posterior(dist.Beta(2.0, 3.0), coin), -7.3139, x=0.6)
    priors = {"p": dist.Beta(2.0, 3.0), "mu": dist.Normal(torch.zeros(2), 1.0)}
    assert_evidence(Posterior(priors, lambda v: coin(v["p"])), -7.3139, p=0.6)
    pointwise = blackbox(lambda v: stats.norm.logpdf(v["mu"]).sum() + v["p"])
    assert Posterior(priors, pointwise).log_prob(torch.zeros(2, 3)).isfinite().all()


@given(
    st.integers(1, 4), st.sampled_from([constraints.lower_cholesky, constraints.positive_definite])
)
def test_matrix_jacobians_equal_autograds(size, support):
    transform, lower = bijection(support), tuple(torch.tril_indices(size, size))
    x = torch.linspace(-1, 1, len(lower[0]), dtype=torch.float64)
    jacobian = torch.autograd.functional.jacobian(lambda x: transform(x)[lower], x)
    assert_close(transform.log_abs_det_jacobian(x, transform(x)), jacobian.slogdet()[1])
    assert_close(transform.inv(transform(x)), x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Target(lambda x: x[:, :1], 2), r"returned shape \[3, 1\]"),
        (lambda: Target(lambda x: x.sum(), 2), r"returned shape \[\]"),
        (lambda: Target(lambda x: None, 2), "returned None"),
        (lambda: Target(dist.Normal(0.0, 1.0), 2), "pass its log_prob"),
        (lambda: Target(bowl, 0), "dim must be"),
        (lambda: Target(bowl, 2, names=["a", "a"]), "2 different strings"),
        (lambda: Target(bowl, 2, names="ab"), "2 different strings"),
        (lambda: Target(bowl, 2, support="positive"), "constraints.positive"),
        (lambda: Target(bowl, 2, support=constraints.corr_cholesky), "does not fit"),
        (lambda: Target(bowl, 2, support=constraints.greater_than(torch.ones(3))), "does not fit"),
        (lambda: Posterior(bowl, bowl), "prior must be.*from_unit_cube"),
        (lambda: Posterior(dist.Normal(torch.zeros(2), 1.0), lambda x: x), "log_likelihood must"),
        (lambda: Posterior({"a": dist.Poisson(1.0), "b": dist.Normal(0.0, 1.0)}, bowl), "mix"),
        (lambda: Target(blackbox(lambda x: x), 2), "one number for one point"),
        (lambda: Target(blackbox(np.sum, vectorized=True), 2), r"shape \[3\] for 3 points"),
        (lambda: blackbox(bowl, executor=ThreadPoolExecutor), "executor must be"),
    ],
)
def test_mistakes_are_named(build, message):
    with pytest.raises(PMCError, match=message):
        build().log_prob(torch.zeros(3, 2))


@pytest.mark.parametrize("wrap", [lambda f: f, blackbox, lambda f: blackbox(f, vectorized=True)])
def test_writing_into_the_argument_does_not_reach_the_particles(wrap):
    def careless(x):
        x -= 1
        return bowl(x)

    x = torch.zeros(3, 2, dtype=torch.float64)
    assert Target(wrap(careless), 2).log_prob(x).tolist() == [-2] * 3
    assert not x.any()


@pytest.mark.parametrize("held", [torch.float32, torch.float64])
@pytest.mark.parametrize("run", [torch.float32, torch.float64])
def test_closed_over_tensors_of_another_precision(held, run, device):
    matrix = torch.eye(2, dtype=held)
    x = torch.ones(3, 2, dtype=run, device=device)
    with torch.device("meta"):
        log_prob, grad = Target(lambda x: bowl(x @ matrix + torch.zeros(2)), 2).log_prob_and_grad(x)
    assert_close((log_prob, grad), (bowl(x), -2 * x))


@pytest.mark.parametrize(
    "function", [blackbox(bowl), lambda x: bowl(x.numpy()), lambda x: bowl(x.detach())]
)
def test_no_gradients_is_none_rather_than_the_priors_alone(function):
    target, x = Posterior(dist.Normal(torch.zeros(2), 1.0), function), torch.ones(3, 2)
    assert target.log_prob_and_grad(x) is None
    assert_close(target.log_prob(x), torch.full((3,), -3 - math.log(2 * math.pi)))


@pytest.mark.parametrize(
    ("function", "num_calls"),
    [
        (lambda x: torch.linalg.cholesky(x[:, :, None]).sum((1, 2)), 2),
        (lambda x: dist.Normal(0.0, x[:, 0]).log_prob(torch.zeros(())), 3),  # one to see which fail
    ],
)
def test_failing_rows_get_nan_in_a_few_calls(function, num_calls):
    calls, x = [], torch.randn(500, 1)
    log_prob = Target(lambda x: calls.append(1) or function(x), 1).log_prob(x)
    assert torch.equal(log_prob.isnan(), x[:, 0] < 0)
    assert len(calls) == num_calls


@pytest.mark.parametrize("vectorized", [False, True])
def test_numpy_failures_cost_one_point_and_bugs_surface(vectorized):
    def root(x):
        return np.linalg.cholesky(x[..., None])[..., 0, 0]

    target = Target(blackbox(root, vectorized=vectorized), 1)
    assert target.log_prob(torch.tensor([[4.0], [-1.0]])).isnan().tolist() == [False, True]
    assert target.log_prob(-torch.ones(3, 1)).isnan().all()
    for bug, error in ((lambda x: 1 / 0, ZeroDivisionError), (lambda x: {}["key"], KeyError)):
        with pytest.raises(error):
            Target(blackbox(bug, vectorized=vectorized), 1).log_prob(torch.ones(1000, 1))


def test_saturation_is_a_failure():
    target = Target(lambda x: -0.5 * x[:, 0].log(), 1, support=constraints.positive)
    assert target.log_prob(torch.tensor([[-800.0]])).isnan()


def test_chunks():
    sizes, x = [], torch.randn(200, 2)
    target = Target(lambda x: sizes.append(len(x)) or bowl(x), 2).bind("cpu", x.dtype, 64)
    assert_close(target.log_prob(x), bowl(x))
    assert_close(target.log_prob_and_grad(x)[1], -2 * x)
    assert sizes == [64, 64, 64, 8] * 2 + [1, 4]  # and the check of the gradient


def test_fingerprints_follow_the_prior_and_not_its_caches():
    def of(prior):
        return Posterior(prior, nothing).fingerprint()

    prior = dist.MultivariateNormal(torch.zeros(2), torch.eye(2))
    before = of(prior)
    assert prior.precision_matrix.trace() == 2
    assert of(prior) == before != of(dist.MultivariateNormal(torch.zeros(2), 2 * torch.eye(2)))


@pytest.mark.parametrize("vectorized", [False, True])
def test_threads_give_the_same_numbers(vectorized):
    x = torch.randn(1001, 2, dtype=torch.float64)
    with ThreadPoolExecutor(2) as pool:
        assert_close(blackbox(bowl, vectorized=vectorized, executor=pool)(x), bowl(x))


def die_if_negative(x):
    return x.sum() if x.sum() >= 0 else os._exit(1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the workers are forked")
def test_a_process_pool_works_and_a_dead_worker_is_an_error():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        with pytest.raises(PMCError, match="top level"):
            blackbox(lambda x: 0.0, executor=pool)
        target = Target(blackbox(die_if_negative, executor=pool), 2)
        assert target.log_prob(torch.ones(5, 2)).tolist() == [2] * 5
        with pytest.raises(PMCError, match="died"):
            target.log_prob(-torch.ones(5, 2))
