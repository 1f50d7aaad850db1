"""What the stages of `sample` hand to each other. A checkpoint stores exactly this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from torch import Tensor

Stage = Literal["search", "fit", "check", "draw"]


@dataclass(frozen=True)
class State:
    """Plain values and tensors only. The draws and the proposal are the run's."""

    method: str
    stage: Stage = "search"  # the one that comes next
    stalled: str = ""  # why the method gives up on this model, if it does
    tried: str = ""  # the methods moved to so far, with spaces between
    cost: int = 0  # the numbers that one evaluation computes, once they have been counted

    # From the search
    seen: Tensor | None = None  # points at the modes that a method found before it gave up
    improper: bool = False
    multimodal: bool = False
    search_cut_short: bool = False
    mode_points: Tensor | None = None
    mode_heights: Tensor | None = None
    mode_masses: Tensor | None = None  # logs
    mode_stands_for: Tensor | None = None  # how many like each may be unseen, if that is much
    search_resolution: float | None = None
    too_coarse: bool = False  # whether it could have missed a narrow peak of a rugged landscape
    tempered_floor: float | None = None  # the least log Z that agrees with the tempered population
    noise: float = 0.0  # the sd of the log density at a fixed point
    costly: bool = False  # evaluations are slow, which only a clock can tell, or the budget small
    prior_box: Tensor | None = None  # with `ceiling`, the screen for rounding noise
    ceiling: float = 0.0

    # From the fit and the check
    rounds: int = 0  # of adaptation before the proposal was first frozen
    refits: int = 0  # frozen proposals that failed a check
    fresh: bool = False  # whether the frozen proposal has yet to draw
    checks: int = 0  # MCMC checks of the present one
    missed: float = 0.0  # the share of the mass that they found uncovered, on average

    def anew(self, **fields: Any) -> State:
        """The state of a method that starts afresh, with these fields."""
        kept = {name: getattr(self, name) for name in ("tried", "cost", "search_resolution")}
        return State(self.method, **kept | fields)
