"""The linear map A from the effects to a model's predictors, in sparse and in dense rows."""

from __future__ import annotations

import torch
from torch import Tensor

from ..targets.pyro_model.batching.dependence import everything, pairs_within
from ..targets.pyro_model.batching.stages import Stages, as_function
from ..targets.pyro_model.batching.tape import Slot
from .factor import FLOPS_PER_NUMBER, taken
from .graph import graph_of, proper_colouring, ranges
from .split import Split

MAX_NUMBERS = 2**24  # in A, or in the products that make up a Hessian, for one θ
MAX_PAIRS = 2**21  # of effects in one row, or of predictors in one term


class Unsuitable(Exception):
    """Differences of gradients will do better."""


class _Rows:
    """Some rows of A, from a move of each group of effects that no row has two of."""

    def __init__(
        self, stages: Stages, slots: list[Slot], coordinates: Tensor, groups: Tensor
    ) -> None:
        self.size = sum(sizes(slots))
        self.fixed, calls = stages.linear(slots)
        linear = as_function([stages.point, *self.fixed], calls, slots)
        probes = torch.zeros(int(groups.max()) + 1, *stages.point.shape)
        probes[groups, coordinates] = 1.0

        def responses(*fixed: Tensor) -> Tensor:
            found = torch.vmap(lambda probe: linear(probe, *fixed))(probes)
            flat = [each.reshape(len(probes), -1) for each in found]
            return flat[0] if len(flat) == 1 else torch.cat(flat, 1)

        self._responses = responses
        self._shared: Tensor | None = None
        made = sum(slot.stored for call in calls for slot in call.results if slot)
        self.work: float = len(probes) * made / 4 if self.fixed else 0

    def map(self, fixed: list[Tensor]) -> Tensor:
        """The numbers in these rows of A for each θ, or once if they do not depend on it."""
        if fixed:
            return self._kept(torch.vmap(self._responses)(*fixed))
        if self._shared is None:
            self._shared = self._kept(self._responses()[None])
        return self._shared

    def _kept(self, responses: Tensor) -> Tensor:
        return responses


class SparseRows(_Rows):
    """Rows with few entries, which are listed. F″ has entries at `first` and `second`."""

    def __init__(
        self,
        stages: Stages,
        split: Split,
        slots: list[Slot],
        tables: list[Tensor],
        first: Tensor,
        second: Tensor,
        read: Tensor,
    ) -> None:
        size, self.read = len(split.effects), read
        full = [table.expand(count, -1) for table, count in zip(tables, sizes(slots), strict=True)]
        counts = torch.cat([(table >= 0).sum(1) for table in full])
        if (counts[first] * counts[second]).sum() > MAX_NUMBERS:
            raise Unsuitable
        if (pairs := pairs_within(tables, size, MAX_PAIRS)) is None:
            raise Unsuitable
        groups = torch.tensor(proper_colouring(graph_of(size, pairs)))
        super().__init__(stages, slots, split.effects, groups)
        self._rows = torch.repeat_interleave(counts)
        self._columns = torch.cat([table[table >= 0] for table in full])
        self._found = groups[self._columns] * self.size + self._rows
        starts = counts.cumsum(0) - counts
        middle, left = ranges(starts[first], counts[first])
        which, right = ranges(starts[second[middle]], counts[second[middle]])
        kept = self._columns[left[which]] >= self._columns[right]
        self._middle, self._left, self._right = middle[which][kept], left[which][kept], right[kept]
        ends = self._columns[self._left], self._columns[self._right]
        self._places = split.structure.plan.places(*ends)
        self.numbers = len(self._left) + (int(groups.max()) + 1) * self.size
        self.gradient_work: float = 2 * len(self._rows)
        self.work += self.gradient_work + len(self._left)

    def _kept(self, responses: Tensor) -> Tensor:
        return taken(responses.flatten(1), self._found)

    def times(self, entries: Tensor, effects: Tensor) -> Tensor:
        products = taken(effects, self._columns).mul_(entries)
        moves = effects.new_zeros(len(effects), self.size)
        return moves.scatter_add_(1, self._rows.expand_as(products), products)

    def add_transposed(self, entries: Tensor, pulls: Tensor, slopes: Tensor) -> None:
        products = taken(pulls, self._rows).mul_(entries)
        slopes.scatter_add_(1, self._columns.expand_as(products), products)

    def add_hessian(self, entries: Tensor, curvatures: Tensor, matrices: Tensor) -> None:
        products = taken(curvatures, self._middle)
        products.mul_(taken(entries, self._left)).mul_(taken(entries, self._right))
        matrices.scatter_add_(1, self._places.expand_as(products), products)


class DenseRows(_Rows):
    """Rows that involve many effects, held as Aᵀ for just those."""

    def __init__(
        self,
        stages: Stages,
        split: Split,
        slots: list[Slot],
        tables: list[Tensor],
        first: Tensor,
        second: Tensor,
        read: Tensor,
    ) -> None:
        self._columns, self.read = everything(tables)[0].flip(0), read
        width = len(self._columns)
        if width * max(width, sum(sizes(slots))) > MAX_NUMBERS:
            raise Unsuitable
        super().__init__(stages, slots, split.effects[self._columns], torch.arange(width))
        self._first, self._second = first, second
        self._is_diagonal = torch.equal(first, torch.arange(self.size)) and torch.equal(
            first, second
        )
        rows, columns = torch.triu_indices(width, width)
        self._half = rows * width + columns
        self._places = split.structure.plan.places(self._columns[rows], self._columns[columns])
        self.work += (2 + bool(self.fixed)) * self.size * width**2 / FLOPS_PER_NUMBER
        self.work += len(rows) + len(first) * width / 4
        self.numbers = width * (width + max(self.size, len(first)))
        self.gradient_work = self.size * width / 4

    def times(self, block: Tensor, effects: Tensor) -> Tensor:
        return (taken(effects, self._columns)[:, None] @ block.squeeze(0))[:, 0]

    def add_transposed(self, block: Tensor, pulls: Tensor, slopes: Tensor) -> None:
        products = (pulls[:, None] @ block.squeeze(0).mT)[:, 0]
        slopes.scatter_add_(1, self._columns.expand_as(products), products)

    def add_hessian(self, block: Tensor, curvatures: Tensor, matrices: Tensor) -> None:
        if self._is_diagonal:
            weighted = block * curvatures[:, None]
        else:
            products = taken(block, self._first) * curvatures[:, None]
            weighted = block.new_zeros(len(products), *block.shape[1:])
            weighted.scatter_add_(2, self._second.expand_as(products), products)
        products = taken((weighted @ block.squeeze(0).mT).flatten(1), self._half)
        matrices.scatter_add_(1, self._places.expand_as(products), products)


def sizes(slots: list[Slot]) -> list[int]:
    return [slot.shape.numel() for slot in slots]
