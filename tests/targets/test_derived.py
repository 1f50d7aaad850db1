"""Derived values, pools and stand-ins for zero density."""

import math
import multiprocessing
import os

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.testing import assert_close

import torchpmc as pmc
from torchpmc import PMCError, Posterior, Target, blackbox
from torchpmc.targets.calling import derived

F64 = torch.float64


def with_radius(x):
    square = (x * x).sum(-1)
    return -square, {"radius": square**0.5, "twice": 2 * x}


class MapOnly:
    """As schwimmbad's serial pool."""

    def map(self, worker, tasks, callback=None):
        return (worker(task) for task in tasks)


@pytest.mark.parametrize(
    "function",
    [
        with_radius,
        blackbox(with_radius),
        blackbox(with_radius, vectorized=True),
        blackbox(with_radius, pool=MapOnly()),
        blackbox(with_radius, vectorized=True, executor=MapOnly()),
    ],
)
def test_derived_values_line_up_with_their_points(function):
    target, x = Target(function, 2).bind("cpu", F64, 64), torch.randn(300, 2, dtype=F64)
    assert_close(target.log_prob(x[:200]), with_radius(x[:200])[0])
    x = torch.cat([x.flip(0), -x[:5], x[:5]])
    assert_close(target.values(x), {"x": x} | with_radius(x)[1])
    assert_close(Target(function, 2).values(x), {"x": x} | with_radius(x)[1])
    assert target.values(x[:0])["twice"].shape == (0, 2)


def test_a_costly_likelihood_is_not_run_again_for_its_values():
    calls = []

    def log_likelihood(p):
        calls.append(1)
        return -math.inf if p[0] < -0.5 else (-p @ p, p[0] + p[1])

    target = Posterior.from_unit_cube(lambda u: 4 * u - 2, log_likelihood, 2, ["a", "b"])
    result = pmc.sample(target, ess=500, seed=0)
    assert len(calls) <= result.num_evaluations + 200  # the checks take a few
    before, values = len(calls), result.target.values(result.particles)
    assert len(calls) == before
    expected = (values["a"] + values["b"]).where(values["a"] >= -0.5, math.nan)
    assert_close(result.values["blob"], expected, equal_nan=True)
    assert result.mean()["blob"] == pytest.approx(float(result.mean()["a"] + result.mean()["b"]))


def test_values_that_were_dropped_are_computed_again(monkeypatch):
    monkeypatch.setattr(derived, "_CAPACITY", 1000)
    target, x = Target(with_radius, 2).bind("cpu", F64, 16), torch.randn(200, 2, dtype=F64)
    target.log_prob(x)
    assert target._function.derived.recall(x)[1].sum() > 150
    assert_close(target.values(x)["twice"], 2 * x)


def test_derived_values_keep_the_gradient_and_follow_changed_data():
    data, x = torch.ones(()), torch.ones(3, 1)
    target = Target(lambda x: (-(x[:, 0] ** 2), {"scaled": data * x[:, 0]}), 1)
    assert_close(target.log_prob_and_grad(x)[1], -2 * x)
    data *= 5
    assert target.values(x)["scaled"].tolist() == [5] * 3


def test_the_names_of_unnamed_values():
    def names(*blobs):
        return list(Target(blackbox(lambda x: (0.0, *blobs)), 1).values(torch.ones(1, 1)))

    assert names([1, 2]) == ["x", "blob"]
    assert names(1, True) == ["x", "blob_0", "blob_1"]
    assert names(np.zeros((), dtype=[("mass", float), ("age", int)])) == ["x", "mass", "age"]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (x[:, 0], {"x": x}), "a parameter's name"),
        (lambda x: (x[:, 0], {"total": x.sum()}), "a row for each point"),
        (blackbox(lambda x: (0.0, "fine")), "array of real numbers"),
        (blackbox(lambda x: (0.0, np.ones(int(x[0])))), "the same shape everywhere"),
    ],
)
def test_mistakes_in_derived_values_are_named(function, message):
    with pytest.raises(PMCError, match=message):
        Target(function, 1).values(torch.tensor([[1.0], [2.0], [3.0]]))


def to_box(u):
    return 4 * u - 2


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the workers are forked")
def test_a_multiprocessing_pool_gives_the_same_numbers():
    x, alone = torch.randn(300, 2, dtype=F64), Posterior.from_unit_cube(to_box, with_radius, 2)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        with pytest.raises(PMCError, match="top level"):
            Posterior.from_unit_cube(to_box, lambda p: 0.0, 2, pool=pool)
        shared = Posterior.from_unit_cube(to_box, with_radius, 2, pool=pool)
        assert_close((shared.log_prob(x), shared.values(x)), (alone.log_prob(x), alone.values(x)))


@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(
    "low", [-1e300, -1e100, -9.99e99, -1e30, -1e20, np.finfo(float).min, np.finfo("f").min]
)
def test_stand_ins_mean_zero_density(low, dtype):
    target = Posterior(stats.norm(), lambda x: x.double().where(x > 0, float(low)))
    x = torch.tensor([[-1.0], [1.0]], dtype=dtype)
    log_prob, grad = target.log_prob_and_grad(x)
    assert log_prob.isfinite().tolist() == target.log_prob(x).isfinite().tolist() == [False, True]
    assert grad.isfinite().all()


@given(st.integers(10, 100))
def test_a_real_density_may_be_as_low(power):
    target = Target(lambda x: -((x[:, 0] * 10.0**power) ** 2), 1)
    assert target.log_prob(torch.tensor([[math.pi]], dtype=F64)).isfinite()
