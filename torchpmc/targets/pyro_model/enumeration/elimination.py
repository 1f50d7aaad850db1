"""Variable elimination over plated discrete variables, in log space throughout.

See Obermeyer et al., "Tensor variable elimination for plated factor graphs" (2019). Pyro's own
contraction exponentiates each factor, which underflows when factors disagree by hundreds of nats,
as they do at the points that a search for modes visits.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..scoring.families import log_sum_exp


class Factor(NamedTuple):
    """A log table with one leading dimension for each name, then a fixed number of plate ones."""

    names: tuple[str, ...]
    table: Tensor

    def at(self, choices: dict[str, Tensor], keep: int = 0) -> Tensor:
        """The table at the chosen options, element by element, for all but the first `keep`."""
        table = self.table
        for name in self.names[keep:]:
            table, index = torch.broadcast_tensors(table, choices[name])
            table = table.gather(keep, index.narrow(keep, 0, 1)).squeeze(keep)
        return table


def eliminate(
    factors: list[Factor], plates: dict[str, torch.Size], steps: list[Factor] | None = None
) -> Tensor:
    """The log of the sum, over all variables, of the product of the factors.

    `plates` has each variable's shape, in the order of elimination, which must take variables in
    more plates first. `steps` receives what `draw` needs.
    """
    rank = {name: position for position, name in enumerate(plates)}
    waiting: dict[str, list[Factor]] = {name: [] for name in plates}
    finished = []

    def queue(factor: Factor) -> None:
        if factor.names:
            waiting[min(factor.names, key=rank.__getitem__)].append(factor)
        else:
            finished.append(factor.table.sum())

    for factor in factors:
        queue(factor)
    for name, shape in plates.items():
        group = waiting[name]
        names = tuple(sorted({n for factor in group for n in factor.names}, key=rank.__getitem__))
        if any(size not in (1, shape[dim]) for n in names for dim, size in enumerate(plates[n])):
            raise NotImplementedError(f"the plates of {names} cross")
        tables = [_aligned(_within(factor, shape), names) for factor in group]
        joined = sum(tables[1:], tables[0])
        if steps is not None:
            steps.append(Factor(names, joined))
        queue(Factor(names[1:], log_sum_exp(joined, 0)))
    return torch.stack(finished).sum()


def log_sum_by_element(factors: list[Factor]) -> Tensor:
    """The log of the sum over all variables, for factors that share all their plates."""
    while names := [name for factor in factors for name in factor.names]:
        group = [factor for factor in factors if names[0] in factor.names]
        joined = tuple(dict.fromkeys([names[0], *(n for factor in group for n in factor.names)]))
        tables = [_aligned(factor, joined) for factor in group]
        factors = [factor for factor in factors if names[0] not in factor.names]
        factors.append(Factor(joined[1:], log_sum_exp(sum(tables[1:], tables[0]), 0)))
    return torch.stack([factor.table for factor in factors]).sum(0)


def draw(steps: list[Factor]) -> dict[str, Tensor]:
    """The options of one exact joint draw, by sampling backwards through an elimination."""
    choices: dict[str, Tensor] = {}
    for step in reversed(steps):
        choices[step.names[0]] = gumbel_argmax(step.at(choices, keep=1))
    return choices


def gumbel_argmax(logits: Tensor) -> Tensor:
    """A categorical draw along the first dimension, which does not raise on NaN."""
    return (logits - (-torch.rand(logits.shape).log()).log()).argmax(0)


def _within(factor: Factor, shape: torch.Size) -> Factor:
    """Multiply out the plates that a variable of this shape is not in."""
    table = factor.table
    for dim in range(-len(shape), 0):
        if shape[dim] == 1 and table.shape[dim] > 1:
            table = table.sum(dim, keepdim=True)
        elif shape[dim] != table.shape[dim]:
            raise NotImplementedError(f"{factor.names} are used outside their plates")
    return Factor(factor.names, table)


def _aligned(factor: Factor, names: tuple[str, ...]) -> Tensor:
    if factor.names == names:
        return factor.table
    order = [factor.names.index(name) for name in names if name in factor.names]
    table = factor.table.permute(*order, *range(len(order), factor.table.dim()))
    return table[tuple(slice(None) if name in factor.names else None for name in names)]
