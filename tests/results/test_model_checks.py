"""ArviZ's model checks and the predictive plot, on a Pyro model with an exact posterior."""

import math
from dataclasses import replace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from made import made, normals, shifted
from scipy import stats

import torchpmc as pmc
from torchpmc.results import arviz_export, observed

arviz = pytest.importorskip("arviz")
pytestmark = pytest.mark.filterwarnings("error::torchpmc.PMCWarning")

TOWNS = ("Bern", "Chur", "St. Gallen")
TOWN = torch.arange(30) % 3
Y = TOWN + normals(30)
EVERY = torch.ones(30, dtype=torch.bool)


def towns(town, y, seen, noise):
    with pyro.plate("towns", 3):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=seen):
        pyro.sample("y", dist.Normal(a[town], noise), obs=y)


def exact_fit(y=Y, seen=EVERY, noise=1.0, **fields):
    """Weighted draws of the posterior, and the exact leave-one-out log density of each row."""
    target = pmc.PyroTarget(towns, TOWN, y, seen, noise).labelled({"town": TOWNS})
    precision = 1 + TOWN[seen].bincount().double() / noise**2
    total = TOWN[seen].bincount(y[seen]) / noise**2
    z = normals(6000, 3, seed=1)
    x = total / precision + 1.3 * z / precision.sqrt()
    logs = target.log_prob(x) + z.square().sum(1) / 2
    own = {"particles": x, "target": target, "annotations": target.annotations()}
    rest = precision[TOWN] - noise**-2
    loo = stats.norm((total[TOWN] - y / noise**2) / rest, (noise**2 + 1 / rest).sqrt()).logpdf(y)
    return made(target.values(x), logs, **own | fields), loo[seen]


def pointwise_loo(data):
    found = arviz.loo(data, pointwise=True)
    return (found.loo_i if hasattr(found, "loo_i") else found.elpd_i).values


@pytest.mark.parametrize("seen", [EVERY, torch.arange(30) % 7 > 0])
def test_loo_equals_its_closed_form(seen):
    result, exact = exact_fit(seen=seen)
    data = result.to_arviz(posterior_predictive=True)
    # A row's log likelihood has an sd below 1 over the posterior.
    assert pointwise_loo(data) == pytest.approx(exact, abs=4 / math.sqrt(result.ess))
    assert np.array_equal(data.observed_data["y"], Y[seen])
    assert data.posterior_predictive["y"].shape == data.log_likelihood["y"].shape
    assert data.observed_data["y"].dims == ("rows" if seen.all() else "y_observed",)


def test_compare_adds_loo_in_closed_form():
    (right, own), (vague, other) = exact_fit(), exact_fit(noise=2.0)
    found = pmc.compare({"vague": vague, "right": right}, loo=True)
    error = 4 * math.sqrt(30 / right.ess)
    assert list(found.loo) == ["right", "vague"] and "elpd" in repr(found)
    gaps = other - own
    assert found.loo["right"] == pytest.approx(
        (own.sum(), (30 * own.var()) ** 0.5, 0, 0), abs=error
    )
    assert found.loo["vague"][2:] == pytest.approx(
        (gaps.sum(), (30 * gaps.var()) ** 0.5), abs=error
    )


def test_loo_names_what_it_cannot_do():
    outlier = exact_fit(torch.cat([Y[:1] + 40, Y[1:]]))[0]
    with pytest.warns(pmc.PMCWarning):
        fits = {"a": outlier, "b": exact_fit(seen=torch.arange(30) > 0)[0]}
        found = pmc.compare(fits, loo=True)
    assert "'a', leaving out" in found.warnings[1] and "different numbers" in found.warnings[2]
    assert math.isnan(found.loo["a"].difference)
    with pytest.raises(pmc.PMCError, match="need the model"):
        pmc.compare({"a": outlier, "b": shifted(100)}, loo=True)


def test_the_export_has_the_prior_s_density():
    data = exact_fit()[0].to_arviz(40)
    assert data.log_prior["a"].dims == ("chain", "draw", "towns")
    assert np.allclose(data.log_prior["a"], stats.norm.logpdf(data.posterior["a"]))
    scale = pmc.PyroTarget(lambda: pyro.sample("s", dist.Exponential(2.0)))
    x = normals(5, 1)
    assert np.allclose(scale.pointwise_log_prior(x)["s"], math.log(2) - 2 * x[:, 0].exp())


def test_values_for_each_row_do_not_crowd_the_parameters_out(tmp_path):
    def model(y):
        b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        mean = pyro.deterministic("mean", b[0] + b[1] * TOWN)
        pyro.deterministic("gap", b[0] - b[1])
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    target, x = pmc.PyroTarget(model, Y), normals(200, 2)
    made(target.values(x), particles=x, target=target).save(tmp_path / "fit")
    result = pmc.Result.load(tmp_path / "fit")
    summary = result.summary()
    assert "Showing 3 of 33 entries, without" in summary and "mean[0]" in summary.table
    assert "mean[0]" in result.summary("mean") and "mean[0]" in result.summary(max_rows=None)
    figures = result.plot()
    assert "marginals" not in figures and len(figures["forest"].axes) == 2


def test_compare_and_the_predictive_plot_work():
    pytest.importorskip("matplotlib").use("Agg")
    fits = {"right": exact_fit()[0], "vague": exact_fit(noise=4.0)[0]}
    data = {name: each.to_arviz(300, posterior_predictive=True) for name, each in fits.items()}
    assert list(arviz.compare(data).index) == ["right", "vague"]
    plot = arviz.plot_ppc if arviz.__version__.startswith("0.") else arviz.plot_ppc_dist
    plot(data["right"], **{"num_pp_samples" if "plot_ppc" in dir(arviz) else "num_samples": 10})
    gaps = data["right"].posterior_predictive["y"] - data["right"].posterior["a"].values[..., TOWN]
    assert float(gaps.std()) == pytest.approx(1, abs=4 / math.sqrt(2 * gaps.size))


def test_plates_and_labels_survive_netcdf(tmp_path):
    result, _ = exact_fit()
    result.to_netcdf(tmp_path / "fit.nc", 200, posterior_predictive=True)
    data = arviz.from_netcdf(tmp_path / "fit.nc")
    assert data.posterior["a"].dims == ("chain", "draw", "towns")
    assert tuple(data.posterior["towns"].values) == TOWNS
    assert data.log_likelihood["y"].shape == data.posterior_predictive["y"].shape == (4, 50, 30)


def test_chunks_and_chains_keep_each_draw_with_its_likelihood(monkeypatch):
    monkeypatch.setattr(observed, "_CHUNK", 1000)
    data = exact_fit(num_chains=4)[0].to_arviz(200)
    plain = stats.norm(data.posterior["a"].values[..., TOWN]).logpdf(Y)
    assert plain.shape == (4, 50, 30)
    assert np.allclose(data.log_likelihood["y"], plain)


def test_large_data_get_fewer_draws_and_then_no_likelihood(monkeypatch):
    result, _ = exact_fit()
    monkeypatch.setattr(arviz_export, "_BUDGET", 36 * 1200)
    assert result.to_arviz().log_likelihood["y"].shape == (4, 300, 30)
    monkeypatch.setattr(arviz_export, "_LIKELIHOOD_LIMIT", 1000)
    with pytest.warns(pmc.PMCWarning, match="log_likelihood=True"):
        assert not hasattr(result.to_arviz(), "log_likelihood")
    assert hasattr(result.to_arviz(100, log_likelihood=True), "log_likelihood")


def test_a_result_without_its_model_says_what_it_lacks():
    result = replace(exact_fit()[0], target=None)
    with pytest.warns(pmc.PMCWarning, match="left out.*target="):
        assert tuple(result.to_arviz().posterior["towns"].values) == TOWNS
    for wanted in (
        {"log_likelihood": True},
        {"log_likelihood": False, "posterior_predictive": True},
    ):
        with pytest.raises(pmc.PMCError, match="need the model"):
            result.to_arviz(**wanted)
    with pytest.warns(pmc.PMCWarning, match="not those that this result was fitted to"):
        replace(result, target=exact_fit(Y + 1)[0].target).to_arviz(10)
    plain = replace(shifted(100), target=pmc.Target(lambda x: -x.square().sum(1), 1))
    with pytest.raises(pmc.PMCError, match="Write the model in Pyro"):
        plain.to_arviz(log_likelihood=True)


def test_sites_of_every_shape_can_be_exported(tmp_path):
    def model(y, seen):
        draw = pyro.sample("rows", dist.Normal(0.0, 1.0))
        pyro.sample("one", dist.Normal(draw, 1.0), obs=y[0, 0])
        pyro.sample("joint", dist.MultivariateNormal(draw.expand(2), torch.eye(2)), obs=y[0])
        pyro.sample("event", dist.Normal(draw, 1.0).expand([3, 2]).to_event(2), obs=y)
        with pyro.plate("chain", 3):
            pyro.sample(
                "pairs", dist.Normal(draw, 1.0).expand([2]).to_event(1).mask(seen[:, 0]), obs=y
            )
            pyro.sample("on", dist.Bernoulli(logits=draw), obs=seen[:, 0].double())
        with pyro.plate("a/b", 2), pyro.plate("c", 3):
            pyro.sample("grid", dist.Normal(draw, 1.0).mask(seen), obs=y)

    seen = torch.tensor([[True, False], [False, True], [True, True]])
    target, x = pmc.PyroTarget(model, normals(3, 2), seen), normals(50, 1)
    result = made(target.values(x), particles=x, target=target, annotations=target.annotations())
    data = result.to_arviz(50, posterior_predictive=True)
    shapes = {
        "one": (1,),
        "joint": (2,),
        "event": (3, 2),
        "pairs": (2, 2),
        "on": (3,),
        "grid": (4,),
    }
    assert {k: v.shape for k, v in data.observed_data.data_vars.items()} == shapes
    assert {k: v.shape[2:] for k, v in data.posterior_predictive.data_vars.items()} == shapes
    total = sum(v.values.reshape(50, -1).sum(1) for v in data.log_likelihood.data_vars.values())
    drawn = torch.from_numpy(data.posterior["rows"].values).reshape(-1, 1)
    assert np.allclose(total + stats.norm.logpdf(drawn[:, 0]), target.log_prob(drawn))
    result.to_netcdf(tmp_path / "fit.nc", 10, posterior_predictive=True)


def test_comparing_fits_to_different_data_warns():
    fit = exact_fit()[0]
    assert not pmc.compare({"a": fit, "b": exact_fit(noise=2.0)[0], "c": shifted(100)}).warnings
    for other in (exact_fit(Y / 2)[0], exact_fit(seen=torch.arange(30) > 0)[0]):
        with pytest.warns(pmc.PMCWarning, match="observations of 'b' are different"):
            assert pmc.compare({"a": fit, "b": other}).warnings


def test_masking_a_row_gives_the_same_data_as_dropping_it():
    def model(y, seen):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0).mask(seen), obs=y)

    masked, dropped = (Y, torch.arange(30) > 0), (Y[1:], True)
    first, second = (pmc.PyroTarget(model, *each).annotations() for each in (masked, dropped))
    assert first.observed == second.observed != {}


def test_the_predictive_check_shows_a_misfit():
    pytest.importorskip("matplotlib")
    shares = [
        int(exact_fit(noise=noise)[0].plot()["predictive"].axes[1].get_title().partition("%")[0])
        for noise in (1.0, 0.1)
    ]
    assert shares[0] >= 80 and shares[1] <= 40
