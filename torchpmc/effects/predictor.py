"""A regression of the effects' mode on the globals, from which Newton's method starts."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..core.ranks import Ranks

REACH = 3.5  # sds; beyond them a polynomial does more harm than good
ROWS_PER_TERM = 3  # fewer would overfit
RIDGE = 1e-3  # keeps the normal equations solvable


class Predictor(NamedTuple):
    """A polynomial in the standardised globals, with the first few of 1, tᵢ, tᵢ² and tᵢ tⱼ."""

    centre: Tensor
    spread: Tensor
    coefficients: Tensor  # `[terms, effects]`

    @classmethod
    def constant(cls, centre: Tensor, effects: Tensor) -> Predictor:
        return cls(centre, torch.ones_like(centre), effects[None])

    @classmethod
    def fitted(cls, globals_: Tensor, modes: Tensor, ranks: Ranks) -> Predictor:
        """By least squares over the rows of all ranks, with as many terms as they can bear."""
        count, dim = float(ranks.sum(modes.new_tensor(len(modes)))), globals_.shape[1]
        centre = ranks.sum(globals_.sum(0)) / count
        spread = (ranks.sum((globals_ - centre).square().sum(0)) / count).sqrt().clamp_min(1e-30)
        sizes = (1 + dim, 1 + 2 * dim, (dim + 1) * (dim + 2) // 2)
        size = max([1, *(size for size in sizes if ROWS_PER_TERM * size <= count)])
        terms = _terms((globals_ - centre) / spread, size).double()
        ridge = RIDGE * torch.eye(size, dtype=terms.dtype, device=terms.device)
        ridge[0, 0] = 0
        gram, moments = ranks.sum(terms.T @ terms) + ridge, ranks.sum(terms.T @ modes.double())
        return cls(centre, spread, torch.linalg.solve(gram, moments).to(modes).contiguous())

    def reaches(self, globals_: Tensor) -> Tensor:
        """Which rows lie well within the range that it was fitted on."""
        return ((globals_ - self.centre).abs() < (REACH - 1) * self.spread).all(1)

    def __call__(self, globals_: Tensor) -> Tensor:
        terms = _terms((globals_ - self.centre) / self.spread, len(self.coefficients))
        return terms @ self.coefficients


def _terms(standard: Tensor, size: int) -> Tensor:
    t = standard.nan_to_num().clamp(-REACH, REACH)
    first, second = torch.triu_indices(t.shape[1], t.shape[1], 1, device=t.device)
    return torch.cat([torch.ones_like(t[:, :1]), t, t * t, t[:, first] * t[:, second]], 1)[:, :size]
