"""Squared distances and second moments in the standard coordinates of K ellipses at once.

The standard coordinates of a point x are y = L⁻¹ (x - loc). `Whitener` computes them and is
accurate at any scale. `QuadraticForms` gets the same sums from the products xᵢ xⱼ, which all
ellipses share; that is faster for many ellipses in few dimensions, but it squares the rounding.
"""

from __future__ import annotations

import torch
from torch import Tensor


class Whitener:
    """`expand` points `[n, dim]` once, then take their `norms` and `raw_moments`."""

    def __init__(self, locs: Tensor, scale_trils: Tensor) -> None:
        self.count, self.dim = locs.shape
        self.width = locs.numel()  # numbers that `expand` makes of a point
        identity = torch.eye(self.dim, dtype=locs.dtype, device=locs.device)
        inverses = torch.linalg.solve_triangular(scale_trils, identity, upper=False)
        # The shift rides along as one more column, which saves a pass over the product.
        self.maps = torch.cat([inverses, -inverses @ locs[..., None]], 2).contiguous()

    def expand(self, points: Tensor) -> Tensor:
        padded = torch.nn.functional.pad(points, (0, 1), value=1.0)
        return (self.maps.flatten(0, 1) @ padded.T).view(self.count, self.dim, len(points))

    def norms(self, expanded: Tensor) -> Tensor:
        """|y|² as `[K, n]`."""
        return expanded.square().sum(1)

    def raw_moments(self, expanded: Tensor, mass: Tensor) -> Tensor:
        """Sums under `mass [K, n]` that add up over chunks; `moments` reads them."""
        weighted = expanded * mass[:, None]
        return torch.cat([weighted @ expanded.mT, weighted.sum(2, keepdim=True)], 2)

    def moments(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        """Σ mass y and Σ mass y yᵀ."""
        return raw[..., -1], raw[..., :-1]


class QuadraticForms(Whitener):
    """The same, through the products of coordinates that are standard for the largest ellipse."""

    def __init__(self, locs: Tensor, scale_trils: Tensor) -> None:
        largest = scale_trils.diagonal(0, 1, 2).log().sum(1).argmax()
        loc, frame = locs[largest], scale_trils[largest]
        self.common = Whitener(loc[None], frame[None]).maps[0]
        offsets, shapes = (locs - loc) @ self.common[:, :-1].T, self.common[:, :-1] @ scale_trils
        super().__init__(offsets, shapes)
        reach = offsets.square().sum(1) + shapes.square().sum((1, 2))
        self.amplification = (self.maps[..., :-1].square().sum((1, 2)) * reach).max()
        # With a 1 appended, each coordinate meets the next half of them, round a circle.
        size = self.dim + 1
        self.turns = size // 2 + 1
        self.width = self.turns * size
        pairs = torch.arange(self.width, device=locs.device)
        turn, self.rows = pairs // size, pairs % size
        self.columns = (self.rows + turn) % size
        forms = (self.maps.mT @ self.maps)[:, self.rows, self.columns]
        self.forms = forms * (1 + ((turn > 0) & (2 * turn < size)))  # the others come both ways

    def expand(self, points: Tensor) -> Tensor:
        size = self.dim + 1
        white = points.new_empty(size + self.turns - 1, len(points))
        torch.mm(self.common[:, :-1], points.T, out=white[: self.dim]).add_(self.common[:, -1:])
        white[self.dim] = 1
        white[size:] = white[: self.turns - 1]
        products = points.new_empty(self.turns, size, len(points))
        return torch.mul(white.unfold(0, size, 1).mT, white[:size], out=products).flatten(0, 1)

    def norms(self, expanded: Tensor) -> Tensor:
        return self.forms @ expanded

    def raw_moments(self, expanded: Tensor, mass: Tensor) -> Tensor:
        return mass @ expanded.T

    def moments(self, raw: Tensor) -> tuple[Tensor, Tensor]:
        square = raw.new_empty(self.count, self.dim + 1, self.dim + 1)
        square[:, self.rows, self.columns] = square[:, self.columns, self.rows] = raw
        maps = self.maps.to(raw.dtype)
        return (maps @ square)[..., -1], maps @ square @ maps.mT


def best_whitener(locs: Tensor, scale_trils: Tensor) -> Whitener:
    """`QuadraticForms` where it is faster and its rounding is harmless, or else `Whitener`."""
    count, dim = locs.shape
    # Judging the rounding would make a GPU wait, and a GPU has arithmetic to spare.
    if locs.device.type == "cpu" and count >= 4 and dim <= min(3 * count, 40):
        forms = QuadraticForms(locs, scale_trils)
        if forms.amplification < (1e8 if locs.dtype == torch.float64 else 2e3):
            return forms
    return Whitener(locs, scale_trils)
