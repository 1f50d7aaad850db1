"""What a step is told, and what it hands to the next."""

from __future__ import annotations

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from enum import IntEnum

from ..adaptation import Adaptation
from ..core.randomness import seeded
from ..core.ranks import Ranks
from ..dynamics.chains import Chains
from ..effects.kernel import Effects
from .batch import Batch, Reuse


class Stream(IntEnum):
    """The uses of random numbers. Each has its own stream in every iteration."""

    MOVE = 0
    RESAMPLE = 1
    START = 2
    CONCLUDE = 3
    SEARCH = 4
    CHECK = 5
    REFIT = 6
    VERIFY = 7


@dataclass(frozen=True)
class Plan:
    """How to take the next step. With no `adaptation` the proposal is frozen."""

    seed: int
    ranks: Ranks
    num_particles: int = 0
    adaptation: Adaptation | None = None
    naive: bool = False
    resampling: str = "systematic"
    reuse: Reuse | None = None
    raise_on_nan: bool = False
    screen: bool = False  # whether heavy draws are tested for rounding noise
    max_evaluations: float = math.inf  # where a draw's cost varies, it is cut to fit this
    transitions: int = 0  # of each Markov chain
    anneal: bool = True  # whether frozen chains add to the estimate of the evidence

    def stream(self, index: int, use: Stream, shared: bool = False) -> AbstractContextManager[None]:
        """A random stream of this rank's own, or one that is the same on every rank."""
        owner = 0 if shared else self.ranks.rank + 1
        return seeded(self.seed, owner, index, int(use), device=self.ranks.device)


@dataclass(frozen=True)
class State:
    """What one step hands to the next."""

    index: int = 0
    batches: tuple[Batch, ...] = ()
    num_frozen: int = 0  # how many of the last batches come from one frozen proposal
    num_evaluations: int = 0
    verified: int = 0  # the number of iterations at the last comparison that passed
    num_failures: int = 0
    failed_point: tuple[float, ...] = ()
    failed_mass: float = 0.0  # the share that failed draws might hold, at most, of those that count
    notes: tuple[str, ...] = ()
    valid_from: int = 0  # earlier iterations used a short cut that the target has since dropped
    effects: Effects | None = None  # with these, the proposal draws only the global coordinates
    chains: Chains | None = None  # with these, the proposal's kernels are Hamiltonian

    @property
    def method(self) -> str:
        return "hamiltonian" if self.chains else "conditional" if self.effects else "mixture"
