"""What the figures share."""

from __future__ import annotations

import io

from matplotlib.figure import Figure

from ..formatting import shortened
from ..record import Record

BLUE, RED, GREY, ORANGE = "#2b6cb0", "#c53030", "#718096", "#dd6b20"


class Picture(Figure):
    """A figure that shows itself in a notebook even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """A figure of that size in inches, which makes room for its labels."""
    return Picture(figsize=(width, height), dpi=120, layout="constrained")


def add_title(figure: Figure, result: Record, shown: int, total: int, about: str = "") -> None:
    """Say what the figure shows, what it leaves out, and if the result is in doubt."""
    parts = [] if result.reliable else ["Not reliable: see the summary"]
    parts += [about] if about else []
    parts += [f"{shown:,} of {total:,} entries"] if shown < total else []
    if parts:
        text = ". ".join(parts)
        figure.suptitle(text, fontsize=10, color=GREY if result.reliable else RED, wrap=True)


def literal(name: str, width: int = 24) -> str:
    """A user's name, short and never read as mathematics."""
    return shortened(name, width).replace("$", r"\$")
