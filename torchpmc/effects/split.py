"""A model's coordinates, parted into globals and effects."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..dynamics.gradient import Gradient
from .sparsity import coupled_pairs
from .structure import Structure


class Split(NamedTuple):
    """The global coordinates, the others, and the pattern of the Hessian among those."""

    columns: Tensor
    effects: Tensor
    structure: Structure

    @classmethod
    def of(cls, dim: int, columns: Tensor, pairs: Tensor) -> Split:
        """`pairs` count among all `dim` coordinates."""
        is_effect = torch.ones(dim, dtype=torch.bool, device=columns.device)
        is_effect[columns] = False
        among = (is_effect.cumsum(0) - 1)[pairs[:, is_effect[pairs].all(0)]]
        return cls(columns, is_effect.nonzero()[:, 0], Structure(dim - len(columns), among))

    @property
    def pairs(self) -> Tensor:
        return self.effects[self.structure.pairs]

    def joined(self, globals_: Tensor, effects: Tensor) -> Tensor:
        points = effects.new_empty(len(effects), globals_.shape[1] + effects.shape[1])
        points.scatter_(1, self.columns.expand_as(globals_), globals_)
        return points.scatter_(1, self.effects.expand_as(effects), effects)

    def holds_at(self, gradient: Gradient, point: Tensor) -> bool:
        """Whether the Hessian at `point` couples no further effects."""
        if (pairs := coupled_pairs(gradient, point.double())) is None:
            return False
        new, known = pairs[:, ~torch.isin(pairs, self.columns).any(0)], self.pairs
        return bool(
            torch.isin(new[0] * len(point) + new[1], known[0] * len(point) + known[1]).all()
        )
