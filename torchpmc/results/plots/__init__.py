"""Pictures of a result. They are drawn without pyplot, so its figures and backend are untouched."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ...core.errors import PMCError
from ...core.files import PathLike, as_path, atomic_path
from ...core.ranks import is_main_process
from ...targets import PyroTarget
from ..entries import Names, entries, smallest_first, spread, uncrowded
from ..extras import require_extra
from ..record import Record, is_weighted, row_sites
from ..reweighting import STOP_REASON

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch import Tensor

# The most entries that stay legible: in a corner plot, in one asked for by name, side by side.
_CORNER, _NAMED_CORNER, _MARGINALS = 6, 12, 60
_UNCROWDED = 30  # with more entries, sites that have one for each row are left out
_FOREST = 1000  # a denser forest looks no different


def draw(
    result: Record, directory: PathLike | None, names: Names, truths: Any, labels: Any
) -> dict[str, Figure]:
    """All the figures. "marginals" is added when the corner plot cannot hold every entry."""
    require_extra("matplotlib", "plot", "Plotting")
    from . import diagnostics, forest, posterior, predictive, shown

    found = entries(result.values, names, result.annotations)
    total = len(found)
    every, found = found, uncrowded(found, row_sites(result) if names is None else (), _UNCROWDED)
    described = shown.describe(result, every, spread(found, _FOREST), truths, labels)
    in_corner = (
        smallest_first(list(described), _CORNER) if names is None else spread(found, _NAMED_CORNER)
    )
    figures = {"corner": posterior.corner(result, [described[e] for e in in_corner], total)}
    if len(in_corner) < len(found):
        side_by_side = [described[entry] for entry in spread(found, _MARGINALS)]
        figures["marginals"] = posterior.marginals(result, side_by_side, total)
    if len(found) > 1:
        figures["forest"] = forest.forest(result, list(described.values()), total)
    if (check := predictive.check(result)) is not None:
        figures["predictive"] = check
    if result.stop_reason != STOP_REASON:
        figures["alpha"] = diagnostics.alpha(result.history)
        figures["convergence"] = diagnostics.convergence(result)
    if is_weighted(result):
        figures["weights"] = diagnostics.weight_tail(result)
    else:
        figures["chains"] = diagnostics.chains(result, found)
    return _finished(figures, directory)


def plot_prior(
    target: PyroTarget,
    directory: PathLike | None = None,
    *,
    draws: Mapping[str, Tensor] | None = None,
    seed: int | None = None,
) -> Figure:
    """The prior predictive check of a Pyro model, saved as `prior.png` in `directory`.

    `draws` are those of `target.prior_predictive`; by default, 1,000 new ones.
    """
    require_extra("matplotlib", "plot", "Plotting")
    from . import prior

    if not isinstance(target, PyroTarget):
        raise PMCError(f"Only a PyroTarget says how data arise, not {target!r:.80}.")
    figure = prior.check(target, draws or target.prior_predictive(seed=seed))
    return _finished({"prior": figure}, directory)["prior"]


def _finished(figures: dict[str, Figure], directory: PathLike | None) -> dict[str, Figure]:
    from .fonts import add_fallbacks

    for name, figure in figures.items():
        add_fallbacks(figure)
        if directory is not None and is_main_process():
            with atomic_path(as_path(directory) / f"{name}.png") as temporary:
                figure.savefig(temporary, format="png")
    return figures
