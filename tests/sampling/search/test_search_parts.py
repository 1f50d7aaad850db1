"""The parts of the search, each against an exact answer."""

import math

import pytest
import torch
from benchmarks.hard_targets import mixture, normal, rotation
from hypothesis import given, settings
from hypothesis import strategies as st

import torchpmc as pmc
from torchpmc.core.randomness import seeded
from torchpmc.core.ranks import Ranks
from torchpmc.sampling.evaluator import Budget, Evaluator
from torchpmc.sampling.search.ascent import climb
from torchpmc.sampling.search.clusters import clusters
from torchpmc.sampling.search.peaks import Peaks, distinct
from torchpmc.sampling.search.saturation import census
from torchpmc.sampling.search.tempering import temper

F64 = torch.float64


@pytest.fixture(autouse=True)
def _seeded():
    with seeded(0), torch.no_grad():
        yield


def evaluator_of(log_prob, dim, gradients=False):
    target = pmc.Target(log_prob, dim).bind("cpu", F64)
    evaluator = Evaluator(target, torch.empty(0, dtype=F64), Ranks(), Budget(10**7))
    evaluator.has_gradients = gradients
    return evaluator


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("height", [0.0, -1e9])
def test_ascents_give_laplaces_approximation(gradients, height):
    root = rotation(4) * torch.logspace(-2, 1, 4, dtype=F64)
    evaluator = evaluator_of(lambda x: height + normal((x - 3) @ root.inverse().T), 4, gradients)
    starts = torch.randn(20, 4, dtype=F64)
    peaks = distinct(climb(evaluator, starts, evaluator.heights(starts)))
    assert peaks.hits.tolist() == [20] and peaks.smooth.all()
    assert abs(peaks.log_masses - height - root.slogdet()[1]) < 0.01


@settings(max_examples=20)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=30))
def test_merging_peaks_keeps_their_hits(places):
    points = 10 * torch.tensor(places, dtype=F64)[:, None]
    peaks = distinct(Peaks.at(points, torch.zeros(len(places), dtype=F64)))
    counts = dict(zip((peaks.points[:, 0] / 10).tolist(), peaks.hits.tolist(), strict=True))
    assert counts == {place: places.count(place) for place in places}


def comb(hits, widths):
    """A census of narrow normals, each a little lower than the last."""
    points = 10 * torch.arange(len(hits), dtype=F64)[:, None]
    heights, widths = -2 * points[:, 0] / 10, torch.tensor(widths, dtype=F64)

    def log_prob(x):
        return (heights - ((x - points.T) / widths).square() / 2).logsumexp(1)

    smooth, hits = torch.ones(len(hits), dtype=torch.bool), torch.tensor(hits, dtype=F64)
    optima = Peaks(points, heights, widths.view(-1, 1, 1), smooth, hits)
    return census(evaluator_of(log_prob, 1), optima, optima.select(slice(0)))


def test_a_mode_reached_once_stands_for_its_own_mass():
    assert comb([50, 1], [0.1, 0.1]).unseen == pytest.approx(1 / (1 + math.e**2))
    assert comb([50, 20], [0.1, 0.1]).saturated and comb([1], [0.1]).saturated


def test_a_wide_best_peak_says_little_about_narrow_rivals():
    hits = [40] + [20] * 19
    assert comb(hits, [0.1] * 20).saturated
    wide = comb(hits, [1.0] + [0.1] * 19)
    assert wide.rival_hits == pytest.approx(4) and not wide.saturated


def test_the_optima_of_a_ridge_are_not_counted():
    angles = torch.linspace(0, 6, 30, dtype=F64)
    points = torch.stack([angles.cos(), angles.sin()], 1)
    evaluator = evaluator_of(lambda x: normal(x.norm(dim=1, keepdim=True), 1, 0.05), 2)
    optima = Peaks.at(points, evaluator.heights(points))
    assert census(evaluator, optima, optima.select(slice(0))).saturated


def test_tempering_gives_the_evidence_and_the_masses():
    case = mixture(torch.tensor([[-3.0] * 3, [3.0] * 3], dtype=F64), [0.3, 0.5], [0.3, 0.7])
    broad = pmc.MultivariateStudentT(3.0, torch.zeros(3, dtype=F64), 9 * torch.eye(3, dtype=F64))
    population = temper(evaluator_of(case.log_prob, 3), broad, 8000, 10**7)
    assert population.least_log_evidence < 0
    assert abs(population.log_evidence) < 4 * population.se < 0.5
    assert abs((population.points[:, 0] > 0).double().mean() - 0.7) < 2 * population.se


def test_clusters_follow_the_modes_and_leave_a_normal_whole():
    noise = torch.randn(600, 3, dtype=F64)
    assert clusters(noise, 0.0).size == 1
    found = clusters(noise + 20 * (torch.arange(600) % 3)[:, None], 2.0)
    assert found.log_masses.tolist() == pytest.approx([2 - math.log(3)] * 3)
    assert (found.points[:, 0] / 20).round().sort().values.tolist() == [0, 1, 2]


@pytest.mark.parametrize("different", [1, 3])
def test_copies_of_a_few_points_make_no_cluster(different):
    assert clusters(torch.randn(different, 3, dtype=F64).repeat(99, 1), 0.0).size == 0


def test_a_population_that_one_draw_took_over_spreads_again():
    broad = pmc.MultivariateStudentT(3.0, torch.zeros(2, dtype=F64), torch.eye(2, dtype=F64))
    with seeded(1):
        lucky = broad.sample(torch.Size([512]))[0]
    evaluator = evaluator_of(lambda x: (1e4 + normal(x, lucky, 1e-5)).clamp_min(0), 2)
    with seeded(1):
        population = temper(evaluator, broad, 512, 10**6)
    assert population.se > 0.9 and len(population.points.unique(dim=0)) > 100
