"""What a `Posterior` needs from its prior."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..calling.user_function import Points
from ..description import Columns
from ..spaces.turns import Entry


class Prior(ABC):
    """A density on `dim` unconstrained coordinates, and the way from them to the parameters."""

    dim: int
    discrete = False
    is_scalar = False
    """Whether the likelihood gets `[N, 1]`, and so may return that shape."""
    improper: tuple[str, ...] = ()
    draws_exactly = True
    """Whether `draw` follows the density that `scored` gives."""

    @abstractmethod
    def scored(self, x: Tensor) -> tuple[Points, Tensor]:
        """What the likelihood is given, and the log density with its Jacobian."""

    @abstractmethod
    def values(self, x: Tensor) -> dict[str, Tensor]:
        """The parameters by name."""

    @abstractmethod
    def draw(self, count: int) -> Tensor:
        """Unconstrained draws from torch's generator."""

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """A digest for each named part."""

    @abstractmethod
    def turns(self, periodic: Sequence[Any]) -> tuple[list[Entry], list[Entry]]:
        """The periodic entries, and all the entries of the parameters that have any."""

    @abstractmethod
    def doubts(self, x: Tensor) -> list[str]:
        """Where the prior is too coarse for a posterior with the draws `x`."""

    def columns(self) -> dict[str, Columns]:
        """The coordinates of each parameter, if it has its own."""
        return {}

    def on(self, like: Tensor) -> Prior:
        """This prior for the device and dtype of `like`."""
        return self
