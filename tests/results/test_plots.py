import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from made import iteration, made, normals, shifted

matplotlib = pytest.importorskip("matplotlib")
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def histogram(figure):
    masses, edges, _ = figure.axes[0].patches[0].get_data()
    return masses, (edges[1:] + edges[:-1]) / 2


def test_pictures_are_weighted_and_saved(tmp_path):
    settings = matplotlib.rcParams.copy()
    figures = shifted().plot(tmp_path / "new")
    assert list(figures) == ["corner", "alpha", "convergence", "weights"]
    for name in figures:
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    masses, centres = histogram(figures["corner"])
    assert masses @ centres == pytest.approx(2, abs=0.06)
    assert figures["weights"].axes[1].lines[0].get_ydata()[-1] == pytest.approx(1)
    assert dict.items(matplotlib.rcParams) == dict.items(settings)


def test_a_small_last_batch_does_not_look_like_a_failure():
    history = (iteration(0), replace(iteration(1), num_particles=10, ess=5.0))
    figure = made({"x": normals(50)}, history=history).plot()["convergence"]
    assert list(figure.axes[0].lines[0].get_ydata()) == [0.5, 0.5]


def test_letters_that_the_font_lacks_come_from_another(monkeypatch, tmp_path):
    from torchpmc.results.plots import fonts

    # Matplotlib's own STIX has this circled letter, and its DejaVu Sans has not.
    monkeypatch.setattr(
        fonts, "_installed", lambda: [matplotlib.font_manager.findfont("STIXGeneral")]
    )
    made({"Ⓐ": normals(50)}).plot(tmp_path)  # a missing glyph would warn
    with pytest.warns(UserWarning, match="missing from"):
        made({"\U000f0000": normals(50)}).plot(labels=["\u0e01"])["corner"].savefig(tmp_path / "a")


def test_fifty_parameters_and_fifty_changing_kernels():
    history = tuple(iteration(at, [f"k{k}" for k in range(5 * at, 50)]) for at in range(4))
    figures = made({"b": normals(200, 49), "sigma": normals(200)}, history=history).plot()
    assert len(figures["corner"].axes) == 21
    assert figures["corner"].axes[-1].get_xlabel() == "sigma"
    assert len(figures["marginals"].axes) == 50
    curves = np.array([line.get_ydata() for line in figures["alpha"].axes[0].lines])
    assert np.isnan(curves).sum(0).tolist() == [0, 5, 10, 15]
    assert np.nansum(curves, 0) == pytest.approx(1)
    assert figures["alpha"].legends[0].get_texts()[-1].get_text() == " 40 more"


def test_the_corner_plot_takes_small_parameters_whole():
    values = {"u": normals(200, 20), "beta": normals(200, 5), "sigma": normals(200)}
    bottom_row = made(values).plot()["corner"].axes[-6:]
    assert [axes.get_xlabel() for axes in bottom_row] == [
        *(f"beta[{i}]" for i in range(5)),
        "sigma",
    ]


def test_heavy_tails_do_not_squeeze_the_bulk():
    x = normals(5000, 2)
    for values, label in ((x[:, 0] / x[:, 1], "x"), ((4 * x[:, 0]).exp(), "log₁₀ x")):
        figure = made({"x": values}).plot()["corner"]
        masses, _ = histogram(figure)
        assert masses.max() < 0.35 < 0.94 < masses.sum()
        assert figure.axes[0].get_xlabel() == label


@pytest.mark.parametrize("dead", [0, 49])
def test_odd_names_and_values_can_be_drawn(tmp_path, dead):
    x = normals(50)
    values = {
        r"$\nope{$": 1e9 + 1e-6 * x,
        "fixed" * 30: torch.full_like(x, 1e20),
        "nan\n": x * math.nan,
        "count": (1000 * x).long(),
        "tiny": (1e-200 * x).where(x < 1, math.inf),
    }
    logs = torch.zeros_like(x).masked_fill(torch.arange(50) < dead, -math.inf)
    result = made(values, logs, history=(iteration(0, ["_$a", "$_$"]),), reasons=("Few.",))
    figures = result.plot(tmp_path)
    assert len(figures["alpha"].legends[0].get_texts()) == 2
    assert "Not reliable" in figures["corner"].texts[0].get_text()
