"""What the figures share."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from ..formatting import shortened

BLUE, RED, GREY = "#2b6cb0", "#c53030", "#718096"


class Picture(Figure):
    """A figure that shows itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure of that size in inches, which makes room for its labels."""
    return Picture(figsize=(width, height), dpi=120, layout="constrained")


def literal(name: str, width: int = 24) -> str:
    """A user's name, short and never read as mathematics."""
    return shortened(name, width).replace("$", r"\$")
