"""Pictures of a result. They are drawn without pyplot, so its figures and backend are untouched."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...core.files import PathLike, as_path, atomic_path
from ...core.ranks import is_main_process
from ..entries import Names, entries, spread
from ..extras import require_extra
from ..record import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The most entries that stay legible: in a corner plot, in one asked for by name, side by side.
_CORNER, _NAMED_CORNER, _MARGINALS = 6, 12, 60


def draw(result: Record, directory: PathLike | None, names: Names) -> dict[str, Figure]:
    """All the figures. "marginals" is added when the corner plot cannot hold every entry."""
    require_extra("matplotlib", "plot", "Plotting")
    from . import diagnostics, posterior

    found = entries(result.values, names, result.annotations)
    in_corner = spread(found, _CORNER if names is None else _NAMED_CORNER)
    figures = {"corner": posterior.corner(result, in_corner, len(found))}
    if len(in_corner) < len(found):
        figures["marginals"] = posterior.marginals(result, spread(found, _MARGINALS), len(found))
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
