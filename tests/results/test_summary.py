import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from made import made, normals, shifted

import torchpmc as pmc
from torchpmc.results.formatting import number


def printed_row(summary, label):
    (line,) = (line for line in summary.splitlines() if line.startswith(f"{label} "))
    return [float(cell) for cell in line.split()[1:]]


def test_proposal_at_0_and_target_at_2_shows_2():
    summary = shifted().summary()
    mean, se, sd, *_ = printed_row(summary, "x")
    assert abs(mean - 2) < 4 * se
    assert sd == pytest.approx(1, abs=0.05)
    assert summary.table["x"].mean == pytest.approx(mean, abs=se)
    assert repr(summary) == str(summary)


@pytest.mark.parametrize(
    ("centre", "scale"), [(0, 1e-6), (0, 1e4), (1e6, 1e-2), (-1e12, 1), (3e-20, 1e-25), (0, 1e30)]
)
def test_digits_follow_the_scale(centre, scale):
    summary = made({"x": centre + scale * normals(1000)}).summary()
    assert printed_row(summary, "x") == pytest.approx(summary.table["x"], abs=0.01 * scale, rel=0)
    assert max(map(len, summary.splitlines())) <= 100


@given(st.floats(-1e15, 1e15), st.floats(1e-30, 1e30))
def test_a_number_is_within_a_hundredth_of_its_scale(value, scale):
    assert abs(float(number(value, scale)) - value) <= scale / 100 + 4 * math.ulp(value)


def test_heavy_tails_and_constants():
    values = {"wide": (5 * normals(1000)).exp(), "fixed": torch.full((1000,), 0.1, dtype=float)}
    summary = made(values, normals(1000, seed=1)).summary()
    assert printed_row(summary, "wide")[3:] == pytest.approx(summary.table["wide"][3:], rel=0.05)
    assert printed_row(summary, "fixed") == [0.1, 0, 0, 0.1, 0.1, 0.1]


def test_every_caveat_is_shown():
    result = made(
        {"x": normals(100)},
        reasons=("The tail is heavy.",),
        notes=tuple(f"Repair {at}." for at in range(50)),
        num_failures=1234,
        improper_priors=("x",),
        stop_reason="interrupted",
    )
    parts = ("NOT RELIABLE", "tail is heavy", "Repair 0", "45 more", "1,234", "Improper", "interr")
    for text in (result.summary(), result._repr_html_()):
        assert all(part in text for part in parts)
    assert "reliable=False" in repr(result)
    assert len(repr(result)) < 100


def test_thousands_of_entries_stay_short_and_hide_no_parameter():
    result = made({"big": normals(50, 60, 50), "empty": normals(50, 0), "sigma": normals(50)})
    summary = result.summary()
    assert len(summary.splitlines()) < 40
    assert "\nsigma " in summary
    assert "30 of 3,001" in summary
    assert len(summary.table) == 3001
    assert summary.table["big[7,3]"].mean == pytest.approx(result.values["big"][:, 7, 3].mean())
    assert list(result.summary(["sigma", "big[1, 2]"]).table) == ["sigma", "big[1,2]"]
    assert result.quantile([0.5])["empty"].shape == (1, 0)
    with pytest.raises(pmc.PMCError, match="Did you mean 'sigma'"):
        result.summary("sigam")


def test_a_name_that_looks_like_an_entry_keeps_its_own_row():
    table = made({"a": torch.ones(5, 1), "a[0]": torch.zeros(5)}).summary().table
    assert {label: row.mean for label, row in table.items()} == {"a[0]": 1, "'a[0]'": 0}


def test_html_is_escaped():
    page = made({"<b>&": normals(10)}, reasons=("<script>",), stop_reason="<i>")._repr_html_()
    assert "&lt;b&gt;&amp;" in page
    assert not any(tag in page for tag in ("<b>", "<script>", "<i>"))


def test_to_dict_is_strict_json():
    result = made({"x": torch.tensor([1, math.inf]), "k": torch.tensor([True, False])})
    data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert data == result.to_dict()
    assert (data["pareto_k"], data["reliable"], data["ess"]) == (None, True, 2)
    assert data["parameters"]["x"]["mean"] is None
    assert data["parameters"]["k"]["mean"] == 0.5


def test_a_costly_stop_and_the_method_are_explained():
    fields = {"stop_reason": "costly", "method": "conditional", "search_resolution": 2e-6}
    result = made({"x": normals(100, 40)}, **fields)
    for part in ("is costly", "ess=10_000", "method conditional", "max_rows"):
        assert part in " ".join(result.summary().split())
    assert fields.items() <= result.to_dict().items()
    reworded = result.summary(hints={"rows": "Use --all.", "draws": "Raise --ess."})
    assert "--all" in reworded and "--ess" in reworded and "=" not in reworded
    with pytest.raises(pmc.PMCError, match="can reword 'rows'"):
        result.summary(hints={"row": ""})
