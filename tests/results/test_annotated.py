"""Periodic parameters and labelled axes, in estimates, tables, files and pictures."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made import made, normals
from scipy import stats

import torchpmc as pmc
from torchpmc.targets.description import Annotations

DEGREES = Annotations(periodic={"x": (0.0, 360.0)})


def labelled(labels=("Bern", "St. Gallen", "0")):
    annotations = Annotations(dims={"a": ("town",), "b": ("town", None)}, labels={"town": labels})
    values = {"a": torch.arange(3) + normals(200, 3) / 100, "b": normals(200, 3, 2)}
    return made(values, annotations=annotations)


@given(st.floats(0, 360), st.floats(0.01, 50), st.integers(0, 100))
def test_circular_statistics_equal_scipys_wherever_the_peak_lies(centre, width, seed):
    line = centre + width * normals(201, seed=seed).clamp(-3, 3)
    result = made({"x": line % 360}, annotations=DEGREES)
    row = result.summary().table["x"]
    found = np.array([row.mean, row.q5, row.q50, row.q95])
    exact = [
        stats.circmean(line, 360),
        *np.quantile(line, [0.05, 0.5, 0.95], method="inverted_cdf"),
    ]
    assert (found - exact + 180) % 360 == pytest.approx(180, abs=1e-8)
    assert ((found >= 0) & (found <= 360)).all()
    assert row.sd == pytest.approx(stats.circstd(line, 360), rel=1e-6)
    same = result.mean()["x"], result.sd()["x"], result.quantile(0.05)["x"]
    assert same == (row.mean, row.sd, row.q5)


def test_the_error_of_a_weighted_circular_mean_holds():
    scores = []
    for seed in range(100):
        x = 360 * torch.special.ndtr(normals(1000, seed=seed))
        row = made({"x": x}, x.deg2rad().cos(), annotations=DEGREES).summary().table["x"]
        scores.append(((row.mean + 180) % 360 - 180) / row.se)
    assert abs(np.sqrt(np.mean(np.square(scores))) - 1) < 4 / math.sqrt(200)


def test_one_entry_of_a_vector_can_be_periodic():
    x = normals(2000, 1).expand(-1, 2) % 360
    result = made({"x": x}, annotations=Annotations(periodic={"x[1]": (0.0, 360.0)}))
    assert result.sd()["x"].tolist() == pytest.approx([180, 1], rel=0.07)
    assert "Circular statistics for 'x[1]'" in result.summary()


def test_a_peak_at_the_end_of_the_period_is_drawn_in_one_piece():
    pytest.importorskip("matplotlib")
    result = made({"x": (1 + 5 * normals(2000)) % 360}, annotations=DEGREES)
    axes = result.plot(truths={"x": 358})["corner"].axes[0]
    assert np.ptp(axes.get_xlim()) < 40
    assert axes.lines[-1].get_xdata()[0] == -2


def test_labels_name_and_pick_entries(tmp_path):
    result = labelled()
    assert list(result.summary("a").table) == ["a[Bern]", "a[St. Gallen]", "a[0]"]
    picked = result.summary(["a[St. Gallen]", "a[0]", "b[1, 0]", "b[Bern, 1]"]).table
    assert list(picked) == ["a[St. Gallen]", "a[0]", "b[St. Gallen,0]", "b[Bern,1]"]
    assert round(picked["a[0]"].mean) == 2  # the label wins over the position
    result.to_csv(tmp_path / "draws.csv")
    assert (tmp_path / "draws.csv").read_text().startswith('"a[Bern]","a[St. Gallen]"')


@pytest.mark.parametrize("labels", [("A", "B"), ("A", "A", "B")])
def test_labels_that_do_not_fit_give_way_to_positions(labels):
    assert list(labelled(labels).summary("a").table) == ["a[0]", "a[1]", "a[2]"]


def test_the_summary_as_a_dataframe():
    pytest.importorskip("pandas")
    summary = labelled().summary(max_rows=2)
    frame = summary.to_dataframe()
    assert list(frame.columns) == ["mean", "se", "sd", "q5", "q50", "q95"] and len(frame) == 9
    assert tuple(frame.loc["a[Bern]"]) == summary.table["a[Bern]"]


def test_pictures_show_labels_intervals_and_truths():
    pytest.importorskip("matplotlib")
    result = labelled()
    truths = {"a": torch.tensor([0.0, 1.0, 9.0])}
    figures = result.plot(names="a", truths=truths, labels={"a[Bern]": r"$\alpha$"})
    first, last, forest = *figures["corner"].axes[::5], figures["forest"].axes[0]
    quantiles = result.quantile([0.05, 0.5, 0.95])["a"]
    assert [line.get_xdata()[0] for line in first.lines] == pytest.approx(
        [*quantiles[:, 0].tolist(), 0]
    )
    assert first.get_title().startswith(r"$\alpha$")
    assert last.texts[-1].get_text() == "true 9, off axis"
    assert [each.get_text() for each in forest.get_yticklabels()][1] == "a[St. Gallen]"
    assert forest.lines[0].get_xdata() == pytest.approx(quantiles[1].numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truths": [1, 2]}, "2 items for the entries shown, not 9"),
        ({"truths": {"c": 1}}, "no parameter 'c'"),
        ({"truths": {"a[Bern]": "high"}}, "must be a number"),
        ({"labels": {"a": r"$\nope$"}}, "cannot typeset"),
    ],
)
def test_bad_truths_and_labels(options, message):
    pytest.importorskip("matplotlib")
    with pytest.raises(pmc.PMCError, match=message):
        labelled().plot(**options)
