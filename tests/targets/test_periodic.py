"""Periodic parameters."""

import math

import numpy as np
import pyro
import pytest
import torch
from scipy import special, stats
from torch import distributions as dist
from torch.distributions import constraints

import torchpmc as pmc
from torchpmc import PMCError, Posterior, Target

TURN = (0.0, 2 * math.pi)


def peak(angle, kappa=400.0, at=0.02):
    return kappa * ((angle - at).cos() - 1)


def on_the_seam(kind):
    """A von Mises peak in "phi", times a standard normal in "a"."""
    if kind == "cube":
        return Posterior.from_unit_cube(
            lambda u: {"k": 1, "phi": 2 * np.pi * u[..., 0], "a": special.ndtri(u[..., 1])},
            lambda p: 400 * (np.cos(p["phi"] - 0.02) - 1),
            2,
            periodic=["phi"],
            vectorized=True,
        )
    if kind == "posterior":
        prior = {"phi": stats.uniform(*TURN), "a": stats.norm()}
        return Posterior(prior, lambda v: peak(v["phi"]), periodic=["phi"])
    return Target(
        lambda x: peak(x[:, 0]) - x[:, 1] ** 2 / 2 - 1.5 * math.log(2 * math.pi),
        2,
        names=["phi", "a"],
        periodic={"phi": TURN},
    )


@pytest.mark.parametrize("kind", ["cube", "posterior", "target"])
def test_a_peak_across_the_seam(kind):
    target = on_the_seam(kind)
    result = pmc.sample(target, ess=2000, seed=0)
    assert result.reliable
    assert list(result.annotations.periodic) == ["phi"]
    assert result.annotations.periodic["phi"] == pytest.approx(TURN)
    assert abs(result.log_evidence - math.log(special.i0e(400))) < 4 * result.log_evidence_se
    assert abs(result.mean()["phi"] - 0.02) < 4 * 0.05 / math.sqrt(result.ess)
    x = result.particles[torch.multinomial(result.log_weights.exp(), 500, replacement=True)]
    assert target.doubts(x) == []
    assert "miss one side" in target.doubts(x[x[:, 0] < 0])[0]


def test_a_peak_away_from_the_seam_is_not_doubted():
    target = Posterior(stats.uniform(*TURN), lambda x: peak(x, at=0.5), periodic=["x"])
    angles = 0.5 + torch.randn(500, 1, dtype=torch.float64) / 20
    assert target.doubts((angles / TURN[1]).logit()) == []


def test_entries_are_chosen_by_name_label_or_index():
    def periods(periodic, high):
        support = constraints.interval(0.0, torch.tensor(high))
        return Target(torch.sum, 2, support=support, periodic=periodic).annotations().periodic

    assert periods("x", [1.0, 1.0]) == {"x": (0, 1)}
    assert periods(["x"], [1.0, 2.0]) == {"x[0]": (0, 1), "x[1]": (0, 2)}
    assert periods(["x[1]"], [1.0, 1.0]) == periods(np.array([1]), [1.0, 1.0]) == {"x[1]": (0, 1)}
    cube = Posterior.from_unit_cube(lambda u: u * [1, -24], np.sum, 2, periodic=[1])
    assert cube.annotations().periodic == {"x[1]": (-24, 0)}


def test_a_circular_prior_is_periodic_unasked():
    target = Posterior({"a": dist.VonMises(3.0, 2.0), "b": dist.Uniform(0.0, 1.0)}, torch.sum)
    assert target.annotations().periodic == {"a": (-math.pi, math.pi)}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Target(torch.sum, 1, names=["a"], periodic=["a"]), "no period. Bound it"),
        (lambda: Target(torch.sum, 1, names=["a"], periodic=["b"]), r"Choose from \['a'\]"),
        (lambda: Target(torch.sum, 1, periodic={0: (1, 0)}), r"must be \(low, high\)"),
        (lambda: Target(torch.sum, 1, support=constraints.positive, periodic={0: TURN}), "a list"),
        (lambda: Posterior({"a": stats.norm()}, torch.sum, periodic=["a"]), "prior on one turn"),
        (lambda: Posterior({"a": stats.norm(), "b": 1}, torch.sum, periodic=["b"]), "no free"),
        (lambda: Posterior.from_unit_cube(special.ndtri, np.sum, 1, periodic=[0]), "no period"),
        (lambda: Posterior.from_unit_cube(np.cumsum, np.sum, 2, periodic=["x[1]"]), "alone"),
    ],
)
def test_mistakes_in_periods_are_named(build, message):
    with pytest.raises(PMCError, match=message):
        build()


@pytest.mark.parametrize("per_radian", [1.0, 12 / math.pi])
def test_angles_centred_on_a_latent_angle_do_not_split_at_the_seam(per_radian):
    y = 3.1 + 0.3 * torch.linspace(-1, 1, 8).double()

    def model():
        mean = pyro.sample("mean", pyro.distributions.VonMises(0.0, 0.1))
        with pyro.plate("groups", 8):
            law = pyro.distributions.VonMises(mean, 20.0)
            if per_radian != 1:
                units = torch.distributions.AffineTransform(0.0, per_radian)
                law = pyro.distributions.TransformedDistribution(law, units)
            angle = pyro.sample("angle", law) / per_radian
            pyro.sample("y", pyro.distributions.VonMises(angle, 10.0), obs=y)

    grid, step = np.linspace(-math.pi, math.pi, 400, endpoint=False, retstep=True)
    spread = stats.vonmises.pdf(grid[:, None] - grid, 20) * step
    fits = (spread @ stats.vonmises.pdf(grid[:, None] - y.numpy(), 10)).prod(1)
    exact = math.log(fits @ stats.vonmises.pdf(grid, 0.1) * step)
    target = pmc.PyroTarget(model)
    result = pmc.sample(target, ess=1000, seed=0, max_evaluations=200_000)
    assert result.reliable and abs(result.log_evidence - exact) < 4 * result.log_evidence_se
    assert result.values["angle"].abs().max() <= math.pi * per_radian
    drawn = target.values(target.draw_prior(500))
    closeness = (drawn["angle"] / per_radian - drawn["mean"][:, None]).cos().mean()
    assert closeness == pytest.approx(special.i1(20) / special.i0(20), abs=0.003)
