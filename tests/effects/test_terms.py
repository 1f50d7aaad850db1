"""The log density opened into its terms."""

import pytest
import torch

import torchpmc as pmc
from tests.effects.coupled_models import F64, TARGETS, bound
from torchpmc.core.randomness import seeded
from torchpmc.effects.terms import terms_of


def points_of(target):
    with seeded(1):
        return 0.3 * torch.randn(20, target.dim, dtype=target.dtype) - 0.2


@pytest.mark.parametrize("name", [n for n in TARGETS if n != "wall"])
def test_the_terms_add_up_to_the_density(name):
    target = bound(name)
    terms, points = terms_of(target), points_of(target)
    assert terms is terms_of(target) and terms.size >= target.dim
    torch.testing.assert_close(
        terms(points).sum(1) + terms.constant, target.log_prob(points), rtol=1e-11, atol=0
    )


def test_terms_follow_the_dtype_and_leave_the_random_stream():
    target, state = bound("nested", torch.float32), torch.get_rng_state()
    terms, points = terms_of(target), points_of(target)
    assert torch.equal(state, torch.get_rng_state())
    torch.testing.assert_close(terms(points).sum(1) + terms.constant, target.log_prob(points))


@pytest.mark.parametrize("name", ["crossed", "mixture", "posterior"])
def test_no_term_involves_two_effects_of_a_group(name):
    target = bound(name)
    points = points_of(target)[0].repeat(41, 1)
    points[1:, target.columns()["u"].span] += torch.eye(40)
    values = terms_of(target)(points)
    assert ((values[1:] - values[0]).abs() > 1e-9).sum(0).max() == 1


def test_an_invalid_term_leaves_the_others_alone():
    target = bound("wall")
    points = torch.full((2, target.dim), -2.0, dtype=F64)
    points[1, 3] = 0.0
    inside, outside = terms_of(target)(points)
    assert inside.isfinite().all() and 0 < (~outside.isfinite()).sum() <= 3


def test_there_are_no_terms_if_the_tape_is_missing_or_wrong():
    def through_a_view(x):
        x = x.clone()
        view = x[:, :2]
        x[:, 0] = 3 * x[:, 1]
        return -view.square().sum(1)

    for function in through_a_view, pmc.blackbox(lambda x: -x @ x):
        assert terms_of(pmc.Target(function, 3).bind("cpu", F64)) is None
