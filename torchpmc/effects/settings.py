"""The conditional kernel as a user asks for it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..core.errors import whole_number


@dataclass(frozen=True)
class ConditionalNormal:
    """Draw a hierarchical model's effects from a normal fitted given its global parameters.

    As `Trainer(effects=...)`, it leaves the mixture only the globals. The weights stay exact.

    Args:
        globals: Names of parameters, or numbers of coordinates. The default is to find them.
        annealing_steps: Hamiltonian steps that carry each draw from the normal toward the target.
            Try 6 or a multiple of 8 if there are hundreds of effects that are not quite normal.
    """

    globals: Sequence[str | int] | None = None
    annealing_steps: int = 0

    def __post_init__(self) -> None:
        steps = whole_number("annealing_steps", self.annealing_steps, minimum=0)
        object.__setattr__(self, "annealing_steps", steps)
        if (named := self.globals) is not None:
            several = isinstance(named, Iterable) and not isinstance(named, str)
            object.__setattr__(self, "globals", tuple(named) if several else (named,))
