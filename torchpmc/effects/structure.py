"""What follows from the pattern of a Hessian: how to measure it, and how to store and factor it."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from .factor import Plan
from .graph import Colouring


class Structure:
    """The `pairs [2, n]` of a matrix of this `size`. Each part is worked out when first needed."""

    def __init__(self, size: int, pairs: Tensor) -> None:
        self.size, self.pairs = size, pairs

    @cached_property
    def plan(self) -> Plan:
        return Plan(self.size, self.pairs)

    @cached_property
    def _colouring(self) -> Colouring:
        return Colouring(self.size, self.pairs)

    @property
    def colours(self) -> Tensor:
        return self._colouring.colours

    @property
    def num_colours(self) -> int:
        return self._colouring.count

    @property
    def dense(self) -> Tensor:
        """The rows whose part of the factor is dense."""
        return self.plan.dense

    def diagonal(self, products: Tensor) -> Tensor:
        """The diagonals, from each H times each colour's indicator, `[N, colours, size]`."""
        return products.gather(1, self.colours.expand(len(products), 1, -1))[:, 0]

    def stored(self, products: Tensor, steps: Tensor) -> Tensor:
        """The matrices as `plan` stores them, if the indicators were times `steps [N, size]`."""
        read, columns, places = (each.expand(len(steps), -1) for each in self._reading)
        entries = products.flatten(1).gather(1, read).div_(steps.gather(1, columns))
        return steps.new_zeros(len(steps), self.plan.length).scatter_(1, places, entries)

    @cached_property
    def _reading(self) -> tuple[Tensor, Tensor, Tensor]:
        nodes = torch.arange(self.size, device=self.pairs.device)
        first, second = torch.cat([nodes.expand(2, -1), self.pairs], 1)
        return *self._colouring.places(first, second), self.plan.places(first, second)
