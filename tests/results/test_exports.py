import csv
import math
import sys

import numpy as np
import pytest
import torch
from made import made, normals, shifted

import torchpmc as pmc


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file)
    return header, rows


def test_plain_averages_of_the_default_csv_are_right(tmp_path):
    result = shifted()
    result.to_csv(tmp_path / "draws.csv")
    header, rows = read_csv(tmp_path / "draws.csv")
    assert (header, len(rows)) == (["x"], round(result.ess))
    assert np.array(rows, float).mean() == pytest.approx(2, abs=6 / result.ess**0.5)


def test_weighted_rows_are_exact_and_start_with_their_weight(tmp_path):
    x = normals(3, 2)
    values = {"x": x, "importance_weight": torch.tensor([True, True, False])}
    result = made(values, torch.tensor([0, -math.inf, 0]))
    result.to_csv(tmp_path / "w.csv", weighted=True)
    header, rows = read_csv(tmp_path / "w.csv")
    assert header[:2] == ["_importance_weight", "_log_importance_weight"]
    assert header[2:] == ["x[0]", "x[1]", "importance_weight"]
    assert [(row[0], row[-1]) for row in rows] == [("0.5", "1"), ("0.5", "0")]
    assert np.array(rows, float)[:, 2:4].tolist() == x[[0, 2]].tolist()
    with pytest.raises(pmc.PMCError, match="every particle"):
        result.to_csv(tmp_path / "w.csv", 10, weighted=True)


def test_names_stay_text(tmp_path):
    risky = ["=1+1", "+a", "-a", "@a", " =a", "\t1", "1e5", "007", "1/2", "SEPT2", "mar-1", "True"]
    plain = ["mu", "θ", "a,b", 'a"b', "a\nb", "marker1", "decay", "_x"]
    made({name: normals(5) for name in [*risky, *plain, "a;=b"]}).to_csv(tmp_path / "d.csv")
    assert read_csv(tmp_path / "d.csv")[0] == [*(f"'{name}" for name in risky), *plain, "a;'=b"]
    assert (tmp_path / "d.csv").read_bytes().startswith(b"\xef\xbb\xbf")


@pytest.fixture
def arviz():
    return pytest.importorskip("arviz")


def test_arviz_shows_the_targets_mean_and_keeps_the_evidence(arviz):
    result = shifted()
    data = result.to_arviz()
    row = arviz.summary(data, round_to=5).loc["x"]
    assert float(row["mean"]) == pytest.approx(2, abs=4 / result.ess**0.5)
    assert float(row["sd"]) == pytest.approx(1, abs=4 / result.ess**0.5)
    assert float(row["r_hat"]) < 1.01
    assert data.posterior.attrs["log_evidence"] == data.attrs["log_evidence"] == result.log_evidence


@pytest.mark.parametrize("n", [None, 300, 20_000])
def test_arviz_does_not_overstate_precision(arviz, n):
    exports = [shifted(2000, seed).to_arviz(n) for seed in range(60)]
    scores = [float((each.posterior["x"].mean() - 2) / arviz.mcse(each)["x"]) for each in exports]
    assert abs(np.sqrt(np.mean(np.square(scores))) - 1) < 3.5 / 120**0.5


def test_arviz_keeps_shapes_and_every_parameter(arviz, tmp_path):
    x = normals(500, 2, 3)
    values = {"m": x, "draw": x[:, 0, 0], "a/b": x[:, 0], "m_dim_0": x[:, 0, 1], "on": x[:, 1] > 0}
    with pytest.warns(pmc.PMCWarning) as caught:
        data = made(values, reasons=("Too few.",)).to_arviz(400)
    assert len(caught) == 4
    assert caught[-1].category is pmc.UnreliableWarning
    assert list(data.posterior.data_vars) == ["m", "draw_", "a_b", "m_dim_0_", "on"]
    assert data.posterior["m"].shape == (4, 100, 2, 3)
    assert (data.posterior["m"][..., 0, 0] == data.posterior["draw_"]).all()
    assert len(arviz.summary(data)) == 14
    data.to_netcdf(path := str(tmp_path / "data.nc"))
    assert arviz.from_netcdf(path).posterior.attrs["reasons"] == "Too few."


@pytest.mark.parametrize(("module", "method"), [("arviz", "to_arviz"), ("matplotlib", "plot")])
def test_a_missing_extra_names_its_install_command(monkeypatch, module, method):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pmc.PMCError, match=f"pip install {module}"):
        getattr(shifted(100), method)()
