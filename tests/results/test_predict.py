"""Predictions at one point of the parameters, where each has a known distribution."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from made import made, normals
from pyro import deterministic, plate, sample
from torch.testing import assert_close

import torchpmc as pmc

pytestmark = pytest.mark.filterwarnings("error::torchpmc.PMCWarning")

N, TIGHT = 2000, 1e-4
X = torch.arange(1.0, 7.0, dtype=torch.float64)
G = torch.tensor([0, 1, 2, 0, 1, 2])
TOWNS = np.array(["Bern", "Chur", "Zug"])[G]


def at(target, *point):
    """A result whose posterior is one point."""
    x = torch.tensor([point] * 2, dtype=torch.float64)
    return made(target.values(x), particles=x, target=target, annotations=target.annotations())


def means(result, new, site="y", **options):
    return result.predict(new, n=20, **options).draws[site].mean(0).tolist()


def near(*values):
    return pytest.approx(values, abs=10 * TIGHT)


def observe(mean, y, noise=TIGHT):
    with plate("rows", len(y)):
        return sample("y", dist.Normal(mean, noise), obs=y)


def normal(name, *shape):
    return sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def by_group(g, y):
    observe(normal("a", 3)[g], y)


def line(x, y):
    observe(deterministic("mean", normal("b") * x), y)


@pytest.mark.parametrize(
    "kind",
    [
        list,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda v: [f"{each}" for each in v],
        lambda v: np.array(v, float),
    ],
)
def test_labels_are_labels(kind):
    result = at(pmc.PyroTarget(by_group, pd.Series(G + 1).astype("category"), X), 10, 20, 30)
    assert means(result, {"g": kind([1, 2])}) == near(10, 20)
    assert result.predictive(2, kind([1, 2]), X[:2])["y"][0].tolist() == near(10, 20)
    with pytest.raises(pmc.PMCError, match=r"'g' has '0'.*new_groups"):
        result.predict({"g": kind([0, 1])})
    with pytest.raises(pmc.PMCError, match="'g' has '0'"):
        result.predictive(2, kind([0, 1]), X[:2])


def test_numbers_that_may_be_labels_or_codes_are_said_to_be():
    result = at(pmc.PyroTarget(by_group, pd.Series(G + 1).astype("category"), X), 10, 20, 30)
    with pytest.warns(pmc.PMCWarning, match="read as labels"):
        assert means(result, {"g": torch.tensor([1, 2])}) == near(10, 20)
    with pytest.warns(pmc.PMCWarning, match="read as positions"):
        assert result.predictive(2, G[:2], X[:2])["y"][0].tolist() == near(10, 20)
    coded = at(pmc.PyroTarget(by_group, G, X).labelled({"g": [1, 2, 3]}), 10, 20, 30)
    with pytest.warns(pmc.PMCWarning, match="read as codes"):
        assert means(coded, {"g": [1, 2]}) == near(20, 30)
    assert means(coded, {"g": ["1", "2"]}) == near(10, 20)


@pytest.mark.parametrize("name", ["argument", "fixed", "greatest", "distinct"])
def test_groups_with_one_row_each_are_still_groups(name):
    result = at(pmc.PyroTarget(SIZED[name], pd.Categorical([1, 2, 3]), 3, X[:3]), 10, 20, 30)
    assert means(result, {"g": [2, 1]}) == near(20, 10)
    assert means(result, {"g": [3, 1, 2]}) == near(30, 10, 20)


def test_codes_stay_codes():
    result = at(pmc.PyroTarget(by_group, G, X), 10, 20, 30)
    assert result.predictive(2, pd.Categorical([1, 2]), X[:2])["y"][0].tolist() == near(20, 30)
    assert means(at(pmc.PyroTarget(by_group, TOWNS, X), 10, 20, 30), {"g": [2]}) == near(30)
    for codes, message in (([-1], "code -1"), ([3], "new_groups"), (["Zug"], "held numbers")):
        with pytest.raises(pmc.PMCError, match=message):
            result.predict({"g": codes})


def test_a_model_that_codes_its_own_categories_gets_the_fitted_ones():
    def model(frame):
        by_group(torch.tensor(frame.g.cat.codes.values).long(), torch.tensor(frame.y.values))

    result = at(pmc.PyroTarget(model, pd.DataFrame({"g": pd.Categorical(TOWNS), "y": X})), 1, 2, 3)
    assert means(result, pd.DataFrame({"g": ["Zug"]})) == near(3)


SCALINGS = {
    "centred": lambda x: x - x.mean(),
    "standard": lambda x: (x - torch.mean(x)) / x.std(),
    "range": lambda x: (x - x.min()) / (x.max(0).values - x.min()),
    "robust": lambda x: (x - x.median()) / x.quantile(0.75),
    "by_row": lambda x: torch.stack([x, x * x], 1).mean(1).max(x + 9),
}


@pytest.mark.parametrize("name", SCALINGS)
def test_statistics_of_a_column_keep_their_fitted_values(name):
    result = at(pmc.PyroTarget(lambda x, y: line(SCALINGS[name](x), y), X, X), 10)
    expected = near(*(10 * SCALINGS[name](X)[3:5]).tolist())
    assert means(result, {"x": [4, 5]}) == expected
    assert result.predictive(2, X[3:5], X[:2])["y"][0].tolist() == expected


def test_statistics_of_parameters_and_of_other_arguments_are_not_held():
    def model(x, w, y):
        a = normal("a", 3)
        observe((a - a.mean())[0] * (x - x.mean()) * w.max(), y)

    target, x = pmc.PyroTarget(model, X, X[:2], X), normals(50, 3)
    drawn = target.predicted(x, {"x": [4.5], "w": [0.0, 5.0]}, False).by_row["y"]
    assert_close(drawn[:, 0], 5 * (x[:, 0] - x.mean(1)), atol=10 * TIGHT, rtol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: torch.as_tensor(x - x.sum() / len(x)),
        lambda x: torch.from_numpy(x - x.min()),
        lambda x: torch.as_tensor(x).cumsum(0),
        lambda x: torch.arange(len(x)),
        lambda x: torch.as_tensor(x).unique(return_inverse=True)[1],
    ],
)
def test_other_ways_in_which_rows_interact_are_named(change):
    result = at(pmc.PyroTarget(lambda x, y: line(change(x), y), X.numpy(), X), 10)
    with pytest.warns(pmc.PMCWarning, match="depends on the other rows.*beforehand"):
        result.predict({"x": [4.0, 5.0]}, n=2)
    with pytest.warns(pmc.PMCWarning, match="depends on the other rows"):
        result.predictive(2, np.array([4.0, 5.0]), X[:2])
    result.predict({"x": X}, n=2)


def test_a_process_over_the_rows_is_not_passed_off_as_a_prediction():
    def model(x, y):
        kernel = (-((x[:, None] - x) ** 2)).exp() + 0.1 * torch.eye(len(x))
        sample("y", dist.MultivariateNormal(normal("b").expand(len(x)), kernel), obs=y)

    with pytest.warns(pmc.PMCWarning, match="depends on the other rows"):
        at(pmc.PyroTarget(model, X, X), 0).predict({"x": [1.5, 2.5]}, n=2)


def test_a_frame_keeps_its_other_columns_and_needs_no_outcome(tmp_path):
    def model(data, scale=1.0):
        mean = normal("a", 3)[data.town] + scale * data.x
        deterministic("residual", data.y - mean)
        observe(mean, data.y, 2.0)

    fitted = pd.DataFrame({"town": TOWNS, "x": X, "y": X, "id": list("abcdef")})
    fitted["day"] = pd.date_range("2024-01-01", periods=6)
    result = at(pmc.PyroTarget(model, fitted), 10, 20, 30)
    new = pd.DataFrame({"id": ["p", "q"], "x": [1, 2], "town": ["Zug", "Bern"]}, index=[7, 3])
    found = result.predict(new, n=N, seed=1)
    table = found.to_dataframe()
    assert list(found.draws) == ["y"] and found.draws["y"].shape == (N, 2)
    pd.testing.assert_frame_equal(table[list(new)], new)
    assert list(table["y mean"]) == pytest.approx([31, 12], abs=8 / N**0.5)
    assert list(table["y 95%"]) == pytest.approx([34.29, 15.29], abs=17 / N**0.5)
    assert repr(found).split()[:5] == ["id", "x", "town", "y:", "mean"]
    assert torch.equal(result.predict({"data": new}, n=N, seed=1).draws["y"], found.draws["y"])
    one = result.predict({"town": "Zug", "x": 1.0, "scale": 5.0}, n=N).draws["y"]
    assert one.mean(0).tolist() == pytest.approx([35], abs=8 / N**0.5)
    found.to_csv(tmp_path / "p.csv")
    assert np.allclose(pd.read_csv(tmp_path / "p.csv")["y sd"], table["y sd"])


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"x": [1.0]}, "need 'g' for the new rows"),
        (pd.DataFrame({"x": X, "G": G}), "need 'g'"),
        ({"x": [1.0, math.nan], "g": [0, 0]}, "need 'x' in row 1"),
        ({"x": [1.0], "g": [0, 0]}, "one length"),
        ({"x": [], "g": []}, "above 0"),
        ({"x": [[1.0, 2.0]], "g": [0]}, "must have the shape"),
        ({"xx": [1.0]}, "no argument 'xx'. Did you mean 'x'"),
        (pd.DataFrame({"u": [1]}), "none of the model's arguments"),
        ([1.0], "data frame, or a dict"),
        ("new.csv", "from_table"),
    ],
)
def test_what_cannot_be_predicted_is_refused(new, message):
    target = pmc.PyroTarget(lambda x, g, y: observe(normal("a", 3)[g] * x, y), X, G, X)
    with pytest.raises(pmc.PMCError, match=message):
        at(target, 1, 2, 3).predict(new, n=20)


@pytest.mark.parametrize("effect", [lambda u, v: u == 1, lambda u, v: u * v])
def test_a_column_is_needed_even_if_most_of_its_values_change_nothing(effect):
    target = pmc.PyroTarget(lambda x, u, v, y: line(x + effect(u, v), y), X, G, G, X)
    with pytest.raises(pmc.PMCError, match="need 'u'"):
        at(target, 1).predict({"x": [1.0]})


def test_a_frame_that_is_one_matrix_takes_a_frame_or_a_matrix():
    frame = pd.DataFrame({"u": X, "v": X**2})
    target = pmc.PyroTarget(lambda X, y: observe((X - X.mean(0)) @ normal("b", 2), y), frame, X)
    exact = near(1 - 3.5 + 10 * (2 - 91 / 6))
    for new in (pd.DataFrame({"v": [2], "u": [1]}), {"X": np.array([[1.0, 2.0]])}):
        assert means(at(target, 1, 10), new) == exact


def test_only_the_arguments_that_change_are_given():
    def model(n, x, g, y):
        a = normal("a", 3)
        with plate("rows", n):
            sample("y", dist.Normal(a[g] * x, TIGHT), obs=y)

    result = at(pmc.PyroTarget(model, 6, pd.Series(X, name="days"), G, X), 1, 2, 3)
    assert means(result, {"x": [1.0] * 6}) == near(1, 2, 3, 1, 2, 3)
    assert means(result, {"x": [2.0], "g": [2]}) == near(6)
    with pytest.warns(pmc.PMCWarning, match="'days' for 'x'. If one was transformed"):
        assert means(result, pd.DataFrame({"days": [2.0], "g": [2]})) == near(6)


def centred(g, count, y):
    with plate("groups", count):
        a = sample("a", dist.Normal(5.0, 2.0))
    observe(a[g], y)


def dependent_in_a_fixed_plate(g, count, y):
    with plate("groups", 3):
        a = sample("a", dist.Normal(sample("z", dist.Normal(5.0, 2.0)), 1e-9))
    observe(a[g], y)


SIZED = {
    "argument": centred,
    "fixed": lambda g, count, y: centred(g, 3, y),
    "greatest": lambda g, count, y: centred(g, int(g.max()) + 1, y),
    "distinct": lambda g, count, y: centred(g, len(g.unique()), y),
    "event": lambda g, count, y: observe(
        sample("a", dist.Normal(5 * torch.ones(3), 2.0).to_event(1))[g], y
    ),
    "count_with_another_use": lambda g, count, y: observe(
        sample("a", dist.Normal(5.0, 2.0).expand([3]).to_event(1))[g] + count - 3, y
    ),
    "dependent": dependent_in_a_fixed_plate,
}


@pytest.mark.parametrize("name", SIZED)
@pytest.mark.parametrize(
    ("fitted", "new"), [(TOWNS, ["Zug", "Biel", "Arth", "Biel"]), (G, [2, 3, 4, 3])]
)
def test_new_groups_come_from_their_population(name, fitted, new):
    target = pmc.PyroTarget(SIZED[name], fitted, 3, X)
    result = at(target, *[10, 20, 30] * (target.dim // 3))
    assert means(result, {"g": new[:1]}) == near(30)
    old, first, second, again = result.predict({"g": new}, new_groups="draw", n=N).draws["y"].T
    assert (old - 30).abs().max() < 10 * TIGHT and (first - again).abs().max() < 10 * TIGHT
    both = torch.stack([first, second])
    assert_close(both.mean(1), torch.full([2], 5.0).double(), atol=8 / N**0.5, rtol=0)
    assert_close(both.cov(), 4 * torch.eye(2).double(), atol=23 / N**0.5, rtol=0)


@pytest.mark.parametrize("joint", [True, False])
def test_new_groups_have_correlated_effects(joint):
    root = torch.tensor([[1.0, 0.0], [1.6, 1.2]], dtype=torch.float64)

    def model(g, x, y):
        if joint:
            with plate("groups", 3):
                u = sample("u", dist.MultivariateNormal(torch.zeros(2), scale_tril=root))
        else:
            u = (root @ normal("z", 2, 3)).T
        observe(u[g - 1, 0] * (1 - x) + u[g - 1, 1] * x, y)

    result = at(pmc.PyroTarget(model, G + 1, X, X), *range(6))
    drawn = result.predict({"g": [4, 4], "x": [0, 1]}, new_groups="draw", n=N).draws["y"]
    assert_close(drawn.T.cov(), root @ root.T, atol=23 / N**0.5, rtol=0)


def test_new_groups_are_nested_in_old_and_new_ones():
    def model(room, school, y):
        with plate("schools", 2):
            a = sample("a", dist.Normal(0.0, 3.0))
        with plate("rooms", len(school)):
            b = sample("b", dist.Normal(a[school], 1.0))
        observe(b[room], y)

    result = at(pmc.PyroTarget(model, G, ["A", "A", "B"], X), 10, 20, 1, 2, 3)
    new = {"room": [2, 3, 4, 5], "school": [*"AABBCC"]}
    drawn = result.predict(new, new_groups="draw", n=N).draws["y"]
    assert drawn.mean(0).tolist() == pytest.approx([3, 20, 0, 0], abs=13 / N**0.5)
    exact = torch.tensor([[0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 10, 9], [0, 0, 9, 10.0]]).double()
    assert_close(drawn.T.cov(), exact, atol=57 / N**0.5, rtol=0)
    with pytest.raises(pmc.PMCError, match=r"differs from group to group.*entry for each group"):
        result.predict({"room": [3]}, new_groups="draw")


def test_two_arguments_share_a_new_group():
    def model(home, away, y):
        skill = normal("skill", 3)
        observe(skill[home] - skill[away], y)

    result = at(pmc.PyroTarget(model, TOWNS, TOWNS[::-1], X), 1, 2, 3)
    new = {"home": ["Biel", "Arth"], "away": ["Arth", "Biel"]}
    drawn = result.predict(new, new_groups="draw", n=200).draws["y"]
    assert drawn.sum(1).abs().max() < 10 * TIGHT < 1 < drawn.std()


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        (lambda n: (a := normal("a", n)) - a.mean(), "change 'y' for the fitted ones"),
        (lambda n: sample("a", dist.MultivariateNormal(torch.zeros(n), torch.eye(n) + 1)), "joint"),
        (lambda n: sample("a", dist.ImproperUniform(dist.constraints.real, (), (n,))), "improper"),
    ],
)
def test_groups_without_a_population_are_refused(effects, message):
    target = pmc.PyroTarget(lambda g, n, y: observe(effects(n)[g], y), TOWNS, 3, X)
    with pytest.raises(pmc.PMCError, match=message):
        at(target, 1, 2, 30).predict({"g": ["Biel"]}, new_groups="draw")


def test_a_label_that_indexes_no_effect_cannot_be_new():
    with pytest.raises(pmc.PMCError, match="'x' has 'Biel'"):
        at(pmc.PyroTarget(line, TOWNS, X), 1).predict({"x": ["Biel"]}, new_groups="draw")


def test_a_new_label_that_the_model_ignores_does_no_harm():
    pooled = pmc.PyroTarget(lambda g, x, y: line(x, y), G, X, X).labelled({"g": TOWNS[:3]})
    assert means(at(pooled, 2), {"g": ["Biel", "Zug"], "x": [1, 2]}) == near(2, 4)


def test_new_rows_get_their_own_effects_even_if_they_are_as_many():
    result = at(pmc.PyroTarget(lambda x, y: observe(x + normal("e", len(y)), y), X, X), *[9] * 6)
    assert means(result, {"x": X}) == near(*(X + 9).tolist())
    drawn = result.predict({"x": -X}, n=N).draws["y"] + X
    assert abs(drawn.mean()) < 4 / (6 * N) ** 0.5 and abs(drawn.std() - 1) < 4 / (12 * N) ** 0.5


def test_a_series_is_continued_after_its_fitted_rows():
    def walk(t, y):
        observe(normal("step", len(t)).cumsum(0), y)

    result = at(pmc.PyroTarget(walk, X, X), *[1] * 6)
    drawn = result.predict({"t": range(1, 11)}, n=N).draws["y"]
    assert drawn[0, :6].tolist() == near(*X.tolist())
    assert float(drawn[:, -1].mean()) == pytest.approx(6, abs=8 / N**0.5)
    assert float(drawn[:, -1].std()) == pytest.approx(2, abs=8 / (2 * N) ** 0.5)


def test_an_absent_outcome_is_simulated_for_what_depends_on_it():
    def model(x, m, y):
        observe(2 * sample("m", dist.Normal(normal("b") * x, 1.0).to_event(1), obs=m), y)

    found = at(pmc.PyroTarget(model, X, X, X), 3).predict({"x": [1, 1], "m": [7, None]}, n=N).draws
    assert (found["y"][:, 0] - 14).abs().max() < 10 * TIGHT
    assert_close(found["y"][:, 1], 2 * found["m"][:, 1], atol=10 * TIGHT, rtol=0)
    assert float(found["m"].mean()) == pytest.approx(3, abs=4 / N**0.5)


def test_a_group_keeps_its_class_and_a_row_gets_its_own():
    def model(g, y):
        normal("unused")
        with plate("groups", 3):
            high = sample("high", dist.Bernoulli(0.5))
        with plate("rows", len(y)):
            wild = sample("wild", dist.Bernoulli(0.25))
            sample("y", dist.Normal(100 * high[g] + wild, 0.01), obs=y)

    result = at(pmc.PyroTarget(model, G, 100.0 * (G == 1)), 0)
    found = result.predict({"g": [1, 2]}, n=200).draws
    assert (found["y"] - found["wild"]).mean(0).tolist() == pytest.approx([100, 0], abs=0.01)
    assert float(found["wild"].mean()) == pytest.approx(0.25, abs=4 * 0.44 / 20)


def test_an_outcome_with_gaps_is_predicted_under_its_own_name():
    def model(x, seen, y):
        b = normal("b")
        with plate("rows", len(x)):
            sample("y", dist.Normal(b * x, TIGHT), obs=y, obs_mask=seen)

    found = at(pmc.PyroTarget(model, X, X > 1, X), 2, 0).predict({"x": [3.0, 4.0]}, n=20)
    assert list(found.draws) == ["y"] and found.draws["y"].mean(0).tolist() == near(6, 8)


@settings(max_examples=10)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=8))
def test_any_fitted_rows_are_predicted_as_in_the_fit(rows):
    def model(x, g, y):
        observe(normal("a", len(g.unique()))[g] * (x - x.mean()) / x.std(), y)

    exact = (G + 1) * (X - X.mean()) / X.std()
    result = at(pmc.PyroTarget(model, X, TOWNS, X), 1, 2, 3)
    assert means(result, {"x": X[rows], "g": TOWNS[rows]}) == near(*exact[rows].tolist())


def test_a_table_is_read_and_predicted_as_by_a_config(tmp_path):
    def model(town, count, X, day, y):
        observe(normal("a", count)[town] + X @ normal("b", 2) + day, y)

    days = pd.date_range("2024-01-01", periods=6)
    frame = pd.DataFrame(
        {"Town": TOWNS, "u": X, "v": -X, "day": days, "y": X.where(X > 1, math.nan)}
    )
    args = {"count": {"count": "town"}, "X": {"columns": ["u", "v"]}}
    with pytest.raises(pmc.PMCError, match=r"row 1, column 'y' is empty.*set `missing` to drop"):
        pmc.PyroTarget.from_table(model, frame, args)
    with pytest.warns(pmc.PMCWarning, match="Masked"):
        target = pmc.PyroTarget.from_table(model, frame, args, missing="mask")
    result = at(target, 10, 20, 30, 1, 2)
    new = pd.DataFrame({"town": ["Zug"], "u": [1], "v": [2], "day": [days[3]], "id": ["p"]})
    new.to_csv(tmp_path / "new.csv")
    for form in (new, tmp_path / "new.csv", new.to_dict("list"), dict(new) | {"town": "Zug"}):
        assert means(result, form) == near(38)
    assert list(result.predict(new, n=2).to_dataframe()["id"]) == ["p"]
    with pytest.raises(pmc.PMCError, match="need the column 'v'"):
        result.predict(new.drop(columns="v"))
    with pytest.raises(pmc.PMCError, match=r'new_groups="draw".*args\["town"\]\["levels"\]'):
        result.predict(new.assign(town="Biel"))


@pytest.mark.parametrize("ids", [G + 308, pd.Series(G + 308), (G + 1).numpy(), G + 0.0])
def test_ids_that_are_no_indices_are_named(ids):
    target = pmc.PyroTarget(lambda x, subject, y: by_group(subject, y), X + 0.5, ids, X + 0.5)
    with pytest.raises(pmc.PMCError, match=r"indexes by 'subject', but.*astype"):
        pmc.sample(target)
    with pytest.raises(pmc.PMCError, match="indexes by 'subject'"):
        target.prior_predictive(2)


def test_global_state_is_left_alone():
    result, state = at(pmc.PyroTarget(line, X, X), 1), torch.get_rng_state()
    result.predict({"x": [1.0]}, n=2)
    result.target.prior_predictive(2)
    assert torch.equal(state, torch.get_rng_state()) and not pyro.poutine.runtime.am_i_wrapped()


def test_a_column_of_whole_numbers_can_be_centred_in_the_model():
    def model(x, y):
        level, slope = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in ("level", "slope"))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(level + slope * (x - x.mean()), 0.01), obs=y)

    x = torch.arange(1, 6)
    result = pmc.sample(pmc.PyroTarget(model, x, 10.0 * x), ess=500, seed=0)
    means = result.predict({"x": x[3:]}, seed=0).draws["y"].mean(0)
    assert means.tolist() == pytest.approx([40, 50], abs=0.01)


def test_a_result_does_not_open_under_other_labels(tmp_path):
    def model(ward, y):
        with pyro.plate("wards", 2):
            level = pyro.sample("level", dist.Normal(0.0, 50.0))
        with pyro.plate("rows", len(ward)):
            pyro.sample("y", dist.Normal(level[ward], 1.0), obs=y)

    def target(wards):
        return pmc.PyroTarget.from_table(model, pd.DataFrame({"ward": wards, "y": [10.0, 20.0]}))

    pmc.sample(target(["A", "B"]), ess=200, seed=0).save(tmp_path / "fit")
    assert pmc.Result.load(tmp_path / "fit", target(["A", "B"])).reliable
    with pytest.raises(pmc.PMCError, match="The target's groups"):
        pmc.Result.load(tmp_path / "fit", target(["B", "C"]))
