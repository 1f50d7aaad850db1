"""Cholesky factors of many Hessians that share one sparse pattern with a dense border.

    H = [A  B]  = R Rᵀ,   R = [L D^½   0],   with A = L D Lᵀ,  W = D^-½ L⁻¹ B,  S Sᵀ = C - WᵀW.
        [Bᵀ C]                [Wᵀ      S]

A is eliminated a level of nodes at a time, so the work is linear in its size for diagonal, block,
nested and banded patterns. Inside, the batch is the last dimension, which makes indexing fast.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .graph import colouring, elimination, graph_of, hubs, without

BORDER_SHARE = 1 / 8  # a row this full is faster as a dense one
FLAT = 1e-12  # the least pivot, where 1 is usual: a direction with no curvature stays finite


class _Level(NamedTuple):
    """Index tensors for eliminating some nodes at once."""

    nodes: Tensor
    sources: Tensor  # for each entry below a pivot: its column,
    targets: Tensor  # its row,
    entries: Tensor  # and its place among the off-diagonal entries
    left: Tensor  # for each pair of entries in one column: their places in `entries`,
    right: Tensor
    updated: Tensor  # and the entry that their product changes


class Structure:
    """What depends on the pattern alone: the `pairs [2, n]` of a matrix of this `size`."""

    def __init__(self, size: int, pairs: Tensor) -> None:
        self.size, self.pairs = size, pairs
        graph = graph_of(size, pairs)
        dense, colours = hubs(graph, BORDER_SHARE), colouring(graph)
        rank = {node: position for position, node in enumerate(colours)}
        self.num_colours = max(colours.values()) + 1
        levels, leftover = elimination(without(graph, dense))
        if leftover:
            dense = dense + leftover
            levels, leftover = elimination(without(graph, dense))
            dense = dense + leftover
        sparse = [node for level in levels for node in level]
        place = {node: position for position, node in enumerate(sparse)}
        below = {
            node: [o for o in others if o in place] for lv in levels for node, others in lv.items()
        }
        slots = {pair: slot for slot, pair in enumerate((n, o) for n in sparse for o in below[n])}

        def where(row: int, column: int) -> int:
            """An entry's place among the products; past their end if it is zero."""
            if row != column and column not in graph[row]:
                return self.num_colours * size
            row, column = (column, row) if rank[row] < rank[column] else (row, column)
            return colours[column] * size + row

        def indices(numbers: object) -> Tensor:
            return torch.tensor(numbers, dtype=torch.long, device=pairs.device)

        self.colours = indices([colours[node] for node in range(size)])
        self.sparse, self.dense = indices(sparse), indices(dense)
        self._order = torch.cat([self.sparse, self.dense]).argsort()
        self._diagonal = indices([where(node, node) for node in range(size)])
        self._off_diagonal = indices([where(*pair) for pair in slots])
        self._edge = indices([where(row, column) for row in sparse for column in dense])
        self._corner = indices([where(row, column) for row in dense for column in dense])
        self._levels = []
        for level in levels:
            entries = [(node, other) for node in level for other in below[node]]
            local = {pair: position for position, pair in enumerate(entries)}
            products = [
                (local[node, a], local[node, b], slots[(a, b) if (a, b) in slots else (b, a)])
                for node in level
                for a, b in itertools.combinations(below[node], 2)
            ]
            columns = indices([(place[n], place[o], slots[n, o]) for n, o in entries]).view(-1, 3).T
            nodes = indices([place[node] for node in level])
            self._levels.append(_Level(nodes, *columns, *indices(products).view(-1, 3).T))

    def diagonal(self, products: Tensor) -> Tensor:
        """The diagonals, from each H times each colour's indicator, `[N, colours, size]`."""
        return products.flatten(1)[:, self._diagonal]

    def factor(self, products: Tensor) -> Factor:
        """The factors of those matrices. Negative curvature counts as positive."""
        count, width = len(products), len(self.dense)
        flat = torch.cat([products.flatten(1).T, products.new_zeros(1, count)])
        pivots, entries = flat[self._diagonal[self.sparse]], flat[self._off_diagonal]
        multipliers = []
        for level in self._levels:
            pivots[level.nodes] = pivots[level.nodes].abs().clamp_min_(FLAT)
            column = entries[level.entries]
            multipliers.append(multiplier := column / pivots[level.sources])
            pivots.index_add_(0, level.targets, multiplier * column, alpha=-1)
            entries.index_add_(
                0, level.updated, multiplier[level.left] * column[level.right], alpha=-1
            )
        factor = Factor(self, multipliers, pivots.sqrt_())
        if width:
            edge = flat[self._edge].view(len(self.sparse), width, count)
            factor.edge = factor.forward(edge).permute(2, 0, 1).contiguous()
            corner = flat[self._corner].T.reshape(count, width, width)
            factor.corner = _cholesky((corner + corner.mT) / 2 - factor.edge.mT @ factor.edge)
        return factor


class Factor:
    """R for each of N matrices."""

    edge: Tensor  # W, `[N, sparse, dense]`
    corner: Tensor  # S, `[N, dense, dense]`

    def __init__(self, structure: Structure, multipliers: list[Tensor], roots: Tensor) -> None:
        self._structure, self._roots = structure, roots
        steps = zip(structure._levels, multipliers, strict=True)
        self._steps = [(level, multiplier) for level, multiplier in steps if len(multiplier)]

    def log_determinant(self) -> Tensor:
        """log |R|."""
        total = self._roots.log().sum(0)
        if len(self._structure.dense):
            total = total + self.corner.diagonal(0, 1, 2).log().sum(1)
        return total

    def forward(self, rows: Tensor) -> Tensor:
        """D^-½ L⁻¹ of `rows [sparse, k, N]`, which it overwrites."""
        for level, multiplier in self._steps:
            rows.index_add_(0, level.targets, multiplier[:, None] * rows[level.sources], alpha=-1)
        return rows.div_(self._roots[:, None])

    def whiten(self, gradients: Tensor) -> Tensor:
        """R⁻¹ g for each row: a gradient in the coordinates where H is the identity."""
        structure = self._structure
        white = self.forward(gradients.T[structure.sparse][:, None])[:, 0].T
        if not len(structure.dense):
            return white
        rest = gradients[:, structure.dense, None] - self.edge.mT @ white[..., None]
        rest = torch.linalg.solve_triangular(self.corner, rest, upper=False)
        return torch.cat([white, rest[..., 0]], 1)

    def colour(self, white: Tensor) -> Tensor:
        """R⁻ᵀ z for each row, which has covariance H⁻¹ if z is standard normal."""
        structure = self._structure
        rows, rest = white.split([len(structure.sparse), len(structure.dense)], 1)
        if len(structure.dense):
            rest = torch.linalg.solve_triangular(self.corner.mT, rest[..., None], upper=True)
            rows, rest = rows - (self.edge @ rest)[..., 0], rest[..., 0]
        rows = (rows.T / self._roots).contiguous()
        for level, multiplier in reversed(self._steps):
            rows.index_add_(0, level.sources, multiplier * rows[level.targets], alpha=-1)
        return torch.cat([rows, rest.T])[structure._order].T


def _cholesky(matrices: Tensor) -> Tensor:
    factors, status = torch.linalg.cholesky_ex(matrices)
    if len(rows := status.nonzero()[:, 0]):
        values, vectors = torch.linalg.eigh(matrices[rows].nan_to_num(0.0, 0.0, 0.0))
        root = vectors * values.abs().clamp_min(FLAT).sqrt()[:, None]
        lower = torch.linalg.qr(root.mT, mode="r")[1].mT
        factors[rows] = lower * lower.diagonal(0, 1, 2).sign()[:, None]
    return factors
