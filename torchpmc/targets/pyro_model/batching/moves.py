"""Calls that only move entries about, such as `diagonal` or `pad`, read as look-ups."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .tape import Call, Slot, filled

RESHAPES = {"reshape", "view", "flatten", "squeeze", "unsqueeze"}
_MOVES = {
    *("__getitem__", "gather", "index_select", "take", "take_along_dim", "narrow", "select"),
    *("t", "T", "mT", "transpose", "swapaxes", "permute", "movedim", "flip", "roll", "contiguous"),
    *("diagonal", "diag", "diag_embed", "tril", "triu", "pad", "broadcast_to"),
    *("repeat", "repeat_interleave", "tile", "unflatten", "ravel", "cat", "stack", "concat"),
    *("hstack", "vstack", "column_stack", "concatenate"),
}


class Move(NamedTuple):
    """A flat result whose entries are those of the call's flat inputs, one after another."""

    sources: Tensor  # the entry that each comes from, or -1
    constants: Tensor  # what stands at those that come from none


def as_move(call: Call) -> Move | None:
    """The call as a look-up, found by giving it the numbers of its inputs' entries."""
    if call.name not in _MOVES or not all(slot.floating for slot in call.inputs):
        return None
    numbers, count = {}, 0
    for slot in dict.fromkeys(call.inputs):
        size = slot.shape.numel()
        numbers[slot] = torch.arange(count + 1, count + size + 1).double().view(slot.shape)
        count += size

    def run(held: dict[Slot, Tensor]) -> Tensor:
        return call.function(*filled(call.args, held), **filled(call.kwargs, held)).flatten()

    constants = run({slot: torch.zeros_like(each) for slot, each in numbers.items()})
    sources = run(numbers).where(constants == 0, 0).long() - 1
    return Move(sources, constants.to(torch.get_default_dtype()))


def added_at(terms: Tensor, rows: Tensor, size: int) -> Tensor:
    """The sums of the terms that go to each of `size` rows: the transpose of a look-up."""
    return terms.new_zeros(size, *terms.shape[1:]).index_add(0, rows, terms)
