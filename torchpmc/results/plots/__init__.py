"""Pictures of a result. They are drawn without pyplot, so its figures and backend are untouched."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.files import PathLike, as_path, atomic_path
from ...core.ranks import is_main_process
from ..entries import Names, entries, smallest_first, spread
from ..extras import require_extra
from ..record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most entries that stay legible: in a corner plot, in one asked for by name, side by side.
_CORNER, _NAMED_CORNER, _MARGINALS = 6, 12, 60
_FOREST = 1000  # a denser forest looks no different


def draw(
    result: Record, directory: PathLike | None, names: Names, truths: Any, labels: Any
) -> dict[str, Figure]:
    """All the figures. "marginals" is added when the corner plot cannot hold every entry."""
    require_extra("matplotlib", "plot", "Plotting")
    from . import diagnostics, forest, posterior, predictive, shown

    found = entries(result.values, names, result.annotations)
    described = shown.describe(result, found, spread(found, _FOREST), truths, labels)
    in_corner = (
        smallest_first(list(described), _CORNER) if names is None else spread(found, _NAMED_CORNER)
    )
    total = len(found)
    figures = {"corner": posterior.corner(result, [described[e] for e in in_corner], total)}
    if len(in_corner) < total:
        side_by_side = [described[entry] for entry in spread(found, _MARGINALS)]
        figures["marginals"] = posterior.marginals(result, side_by_side, total)
    if total > 1:
        figures["forest"] = forest.forest(result, list(described.values()), total)
    if (check := predictive.check(result)) is not None:
        figures["predictive"] = check
    figures["alpha"] = diagnostics.alpha(result.history)
    figures["convergence"] = diagnostics.convergence(result.history)
    if result.num_chains:
        figures["chains"] = diagnostics.chains(result, found)
    else:
        figures["weights"] = diagnostics.weight_tail(result)
    if directory is not None and is_main_process():
        for name, figure in figures.items():
            with atomic_path(as_path(directory) / f"{name}.png") as temporary:
                figure.savefig(temporary, format="png")
    return figures
