"""Reading from a tape that a tensor is an affine function `A u + c` of a few values `u`.

That a step is affine is read from its name, never guessed from numbers.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from .tape import Call, Slot, Tape

# Affine in all their arguments together, in their one varying argument, and in their first.
_SUMS = {"add", "sub", "__rsub__", "neg", "cat", "stack"}
_PRODUCTS = {"mul", "matmul", "__rmatmul__", "mv", "mm", "einsum"}
_MAPS = {
    *("div", "true_divide", "sum", "mean", "cumsum", "__getitem__", "index_select", "gather"),
    *("expand", "narrow", "reshape", "view", "flatten", "squeeze", "unsqueeze", "clone"),
    *("t", "transpose", "permute", "contiguous"),
}
_MIXING = _PRODUCTS - {"mul"} | {"sum", "mean", "cumsum", "linear"}


class Affine:
    """The affine calls that lead to `result`, back to where the values are fewer than its own."""

    def __init__(self, result: Slot, tape: Tape, makers: dict[Slot, Call]) -> None:
        self.rows = result.shape.numel()
        self.unknowns: list[Slot] = []
        found, pending, seen = set(), [result], {result}
        while pending:
            slot = pending.pop()
            call = makers.get(slot)
            if call is None or slot.shape.numel() < self.rows or not _is_affine(call):
                self.unknowns.append(slot)
                continue
            found.add(call)
            pending += [source for source in dict.fromkeys(call.inputs) if source not in seen]
            seen.update(call.inputs)
        self.steps = [step for step in tape.calls if step in found]
        self._result = result

    def offset(self) -> Tensor:
        """`c`, of shape `[rows]`."""
        return self._at(self.steps, {}, 1)[0]

    def times(self, unknown: Slot, vectors: Tensor) -> Tensor:
        """`A u` as columns, for each row of `vectors` as one unknown and zero for the others.

        The constant terms are left out rather than subtracted, so no scale loses digits.
        """
        linear = [_without_constants(step) for step in self.steps]
        return self._at(linear, {unknown: vectors}, len(vectors)).T

    def looked_up(self) -> list[Slot]:
        """The unknowns of which each row takes a single entry, as in `effects[group]`."""
        paths = Counter({self._result: 1})
        for step in reversed(self.steps):
            for source in step.inputs:
                paths[source] += paths[step.results[0]] * (2 if step.name in _MIXING else 1)  # type: ignore[index]
        return [unknown for unknown in self.unknowns if paths[unknown] == 1]

    def _at(self, steps: list[Call], given: dict[Slot, Tensor], count: int) -> Tensor:
        inputs = [
            given[slot].reshape(count, *slot.shape)
            if slot in given
            else torch.zeros(count, *slot.shape)
            for slot in self.unknowns
        ]
        return Tape(self.unknowns, steps, {"": self._result})(*inputs)[""].reshape(count, -1)


def _is_affine(call: Call) -> bool:
    if "rounding_mode" in call.kwargs or not all(slot.floating for slot in call.inputs):
        return False
    if call.name == "linear":  # of an input and a weight, and then a bias
        return not call.kwargs and not all(type(arg) is Slot for arg in call.args[:2])
    if call.name in _MAPS:
        return len(call.inputs) == 1 and any(arg is call.inputs[0] for arg in call.args[:1])
    if call.name in _SUMS:
        return set(call.kwargs) <= {"dim", "alpha"}
    return call.name in _PRODUCTS and len(call.inputs) == 1


def _without_constants(call: Call) -> Call:
    def zeroed(item: Any) -> Any:
        if type(item) in (tuple, list):
            return [zeroed(part) for part in item]
        return (
            torch.zeros_like(item)
            if isinstance(item, Tensor)
            else item
            if type(item) is Slot
            else 0
        )

    args = list(call.args)
    if call.name in _SUMS:
        terms = 1 if call.name in ("cat", "stack") else 2
        args[:terms] = map(zeroed, args[:terms])
    elif call.name == "linear":
        if not any(type(arg) is Slot for arg in args[:2]):
            args[0] = zeroed(args[0])
        args[2:] = [None if bias is None else zeroed(bias) for bias in args[2:]]
    return Call(call.function, tuple(args), call.kwargs, call.results)
