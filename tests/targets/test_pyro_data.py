"""A model's data: their forms, their labels and the likelihood of each observation."""

import math

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from idioms import BATCHED, ENUMERATED, GROUP, IN_TURN, SEEN, X, Y, normal, observe, positive
from pyro import deterministic, plate, poutine, sample
from scipy import stats
from torch.testing import assert_close

from torchpmc.core.errors import PMCError, PMCWarning
from torchpmc.targets import PyroTarget

CITIES = ("Basel", "Bern", "Chur", "Genf")
TABLE = pd.DataFrame({"x": X[:, 0], "city": np.array(CITIES)[GROUP], "y": Y})


def points(target, device="cpu"):
    return torch.randn(3, target.dim, dtype=torch.float64).to(device)


def by_city(x, city, y=None):
    with plate("cities", 4):
        a = sample("a", dist.Normal(0.0, 1.0))
    slope = normal("slope")
    with plate("rows", len(x)):
        sample("y", dist.Normal(a[city] + x * slope, 1e-3), obs=y)


@pytest.mark.parametrize(
    "make",
    [
        lambda: PyroTarget(by_city, X[:, 0].numpy(), GROUP.numpy().astype("uint8"), Y.numpy()),
        lambda: PyroTarget(by_city, X[:, 0].tolist(), GROUP.tolist(), y=Y.tolist()),
        lambda: PyroTarget(by_city, TABLE.x, TABLE.city.astype("category"), TABLE.y),
        lambda: PyroTarget(lambda d: by_city(d.x, d["city"], d.y), TABLE),
        lambda: PyroTarget(lambda d: by_city(**d), dict(TABLE.items())),
        lambda: PyroTarget(lambda m: by_city(m[:, 0], GROUP, m[:, 1]), TABLE[["x", "y"]]),
        lambda: PyroTarget(lambda d: by_city(torch.tensor(d.x.to_numpy()), GROUP, Y), TABLE),
        lambda: PyroTarget(
            lambda x, y: by_city(torch.from_numpy(x), GROUP, y.clone()), X[:, 0].numpy(), Y.numpy()
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_arrays_lists_and_columns_give_the_density_of_tensors(make, device):
    expected = PyroTarget(by_city, X[:, 0], GROUP, Y)
    x = points(expected, device)
    assert_close(make().log_prob(x), expected.log_prob(x))


def test_a_model_that_runs_on_numpy_keeps_numpys_meaning():
    def model(x, y):
        observe(dist.Normal(normal("b") * torch.as_tensor(x / x.std()), 1.0), y)

    x = X[:, 0].numpy()
    found = PyroTarget(model, x, Y.numpy()).log_prob(torch.ones(1, 1).double())
    assert found == pytest.approx(stats.norm.logpdf(Y, x / x.std()).sum() + stats.norm.logpdf(1))


def test_whole_numbers_serve_as_predictors_and_outcomes():
    def model(design, y):
        observe(dist.Bernoulli(logits=design @ normal("beta", 3)), y)

    design, y, x = X.round(), (Y > 0).double(), torch.randn(3, 3).double()
    expected = PyroTarget(model, design, y).log_prob(x)
    for kind in (int, bool):
        target = PyroTarget(model, design.numpy().astype(int), y.numpy().astype(kind))
        assert_close(target.log_prob(x), expected)
        alone = PyroTarget(model, design, y.numpy().astype(kind))
        assert alone.verify(x) and alone.pointwise_log_likelihood(x)["y"].isfinite().all()


def test_new_text_is_coded_as_the_fitted_text_was(device):
    target = PyroTarget(by_city, TABLE.x, TABLE.city, TABLE.y)
    assert target.annotations().labels == {"cities": CITIES}
    x = points(target, device)
    drawn = target.predictive(x, np.zeros(2), pd.Series(["Genf", "Bern"], dtype="category"))
    assert_close(drawn["y"], x[:, [3, 1]], atol=0.01, rtol=0)
    with pytest.raises(PMCError, match="'city' has 'Zug'"):
        target.predictive(x, [0.0], ["Zug"])
    with pytest.raises(PMCError, match="'city' has nan at position 2"):
        PyroTarget(by_city, TABLE.x, TABLE.city.where(TABLE.index != 2), TABLE.y).bind(
            "cpu", x.dtype
        )


def test_labels_follow_the_models_indexing_and_not_equal_sizes():
    def model(city):
        beta, raw = normal("beta", 4), normal("raw", 4, 4)
        mixed = deterministic("mixed", (normal("mix", 4, 4) @ raw).T)
        deterministic("odds", mixed[:, 0].exp())
        deterministic("running", mixed[:, 0].cumsum(0))
        mean = mixed[city.long(), 0] + beta[GROUP] + beta.sum()
        observe(dist.Normal(mean, positive("sigma")))

    notes = PyroTarget(model, GROUP.clone()).labelled({"city": CITIES}).annotations()
    expected = {"raw": (None, "city"), "mixed": ("city", None), "odds": ("city",), "y": ("rows",)}
    assert (notes.dims, notes.labels) == (expected, {"city": CITIES})
    with pytest.raises(PMCError, match="'town'"):
        PyroTarget(model, GROUP).labelled({"town": CITIES})


def test_annotations_name_plates_angles_and_data():
    def model(y):
        angle = sample("angle", dist.VonMises(0.0, 1.0))
        with plate("rows", 40):
            mean = deterministic("mean", angle * X[:, 0])
            sample("y", dist.Normal(mean[:, None], 1.0).expand([40, 3]).to_event(1), obs=y)

    notes = PyroTarget(model, X).annotations()
    assert notes.dims == {"mean": ("rows",), "y": ("rows", None)}
    assert notes.periodic == {"angle": (-math.pi, math.pi)}
    assert notes.observed == PyroTarget(model, X.numpy()).annotations().observed
    assert notes.observed["y"] != PyroTarget(model, X + 1).annotations().observed["y"]


def test_pointwise_terms_under_masks_events_and_scales(device):
    def model():
        mu = normal("mu")
        sample("whole", dist.Normal(mu, 1.0).expand([40]).mask(SEEN).to_event(1), obs=Y)
        sample("soft", dist.Normal(0.0, 1.0), obs=mu)
        with plate("rows", 40), poutine.scale(scale=2.0), poutine.mask(mask=SEEN):
            sample("rowwise", dist.Normal(mu, 1.0).expand([3]).to_event(1), obs=X)

    target = PyroTarget(model)
    x = points(target)
    terms = {name: t.cpu() for name, t in target.pointwise_log_likelihood(x.to(device)).items()}
    whole = dist.Normal(x, 1.0).log_prob(Y)
    rowwise = 2 * dist.Normal(x[..., None], 1.0).log_prob(X).sum(-1)
    assert_close(terms["whole"], whole.where(SEEN, math.nan), equal_nan=True)
    assert_close(terms["rowwise"], rowwise.where(SEEN, math.nan), equal_nan=True)
    data = {"whole": Y.where(SEEN, math.nan), "rowwise": X.where(SEEN[:, None], math.nan)}
    assert_close(target.observations(), data, equal_nan=True)


def test_pointwise_terms_of_a_mixture_are_marginal():
    target = PyroTarget(ENUMERATED["mixture"])
    x = points(target)
    w, mu = (value[:, None] for value in target.values(x).values())
    expected = (w.log() + dist.Normal(mu, 1.0).log_prob(Y[:, None])).logsumexp(-1)
    assert_close(target.pointwise_log_likelihood(x), {"y": expected})


@pytest.mark.parametrize("model", [ENUMERATED["change_point"], IN_TURN["python_if_on_a_switch"]])
def test_observations_that_share_a_discrete_site_are_left_out(model):
    def both():
        model()
        sample("apart", dist.Normal(normal("other"), 1.0), obs=Y)

    target = PyroTarget(both)
    with pytest.warns(PMCWarning, match=r"\['y'\] share a discrete"):
        assert list(target.pointwise_log_likelihood(points(target))) == ["apart"]


@pytest.mark.parametrize("name", ["missing_observations", "censoring_by_factor", "pyro_module"])
def test_every_site_with_data_has_terms(name):
    target = PyroTarget(BATCHED[name])
    terms = target.pointwise_log_likelihood(points(target))
    assert terms and set(target.annotations().observed) <= set(terms)


def test_text_that_names_sites_stays_text():
    target = PyroTarget(lambda names: [normal(f"b_{name}") for name in names], ["u", "v"])
    assert list(target.columns()) == ["b_u", "b_v"]
