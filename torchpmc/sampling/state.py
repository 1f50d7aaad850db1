"""What the stages of `sample` hand to each other. A checkpoint stores exactly this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from torch import Tensor

Stage = Literal["search", "fit", "check", "draw"]


@dataclass(frozen=True)
class State:
    """Plain values and tensors only. The draws and the proposal are the run's."""

    method: str
    stage: Stage = "search"  # the one that comes next

    # From the search
    improper: bool = False
    search_cut_short: bool = False
    mode_points: Tensor | None = None
    mode_heights: Tensor | None = None
    mode_masses: Tensor | None = None  # logs

    # From the fit and the check
    rounds: int = 0  # of adaptation before the proposal was first frozen
    refits: int = 0  # frozen proposals that failed a check
    fresh: bool = False  # whether the frozen proposal has yet to draw
    checks: int = 0  # MCMC checks of the present one
    missed: float = 0.0  # the share of the mass that they found uncovered, on average
