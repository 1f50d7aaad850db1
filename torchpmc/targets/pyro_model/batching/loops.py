"""Taking out of a model's Python loop the arithmetic that need not be in it.

A recursion such as GARCH makes the same few calls at each step, and only some of them wait for the
step before. Calls of one kind that do not depend on each other become one call on their stacked
arguments: first those that can all run before the loop, then those that can all run after it.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import torch
from torch import Tensor

from ...calling.guards import writes_in_place
from .lowering import ELEMENTWISE, is_elementwise
from .tape import Call, Slot, Tape

_MIN_CALLS = 8  # of one kind, for stacking them to pay
_MAX_ELEMENTS = 64  # in each, beyond which the overhead of a call no longer matters
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}


def hoist(tape: Tape) -> Tape:
    """The tape with repeated calls made once, and like calls made together."""
    if not tape.pure:
        return tape
    calls = [_out_of_place(call) for call in tape.calls]
    if any(writes_in_place(call.name) for call in calls):
        return tape
    tape = _with_sums_at_the_end(_without_repeats(Tape(tape.inputs, calls, tape.outputs)))
    for schedule in (_earliest, _latest):
        stacks: dict[tuple[Slot, ...], Slot] = {}
        levels = schedule(tape.calls)
        groups = defaultdict(list)
        for call in sorted(tape.calls, key=levels.__getitem__):
            groups[levels[call], _kind(call)].append(call)
        calls = [new for group in groups.values() for new in _together(group, stacks)]
        tape = Tape(tape.inputs, calls, tape.outputs)
    return tape


def _out_of_place(call: Call) -> Call:
    """On a pure tape, `total += term` is the only use of `total`."""
    name = call.name.removesuffix("_")
    if name != call.name and name in ELEMENTWISE:
        return Call(getattr(Tensor, name), call.args, call.kwargs, call.results)
    return call


def _without_repeats(tape: Tape) -> Tape:
    same: dict[Any, Any] = {}
    seen: dict[Any, Call] = {}

    def renamed(item: Any) -> Any:
        if type(item) in (tuple, list):
            return type(item)(map(renamed, item))
        return same.get(item, item) if type(item) is Slot else item

    calls = []
    for old in tape.calls:
        kwargs = {key: renamed(item) for key, item in old.kwargs.items()}
        stale = any(slot in same for slot in old.inputs)
        call = Call(old.function, renamed(old.args), kwargs, old.results) if stale else old
        if _changes_nothing(call):
            same[call.results[0]] = call.inputs[0]
        elif (first := seen.setdefault(_identity(call), call)) is call:
            calls.append(call)
        else:
            same.update(zip(call.results, first.results, strict=True))
    return Tape(tape.inputs, calls, {name: renamed(item) for name, item in tape.outputs.items()})


def _with_sums_at_the_end(tape: Tape) -> Tape:
    """A running total that nothing reads on the way becomes one sum, so its terms can wait."""
    uses = Counter(slot for call in tape.calls for slot in call.inputs)
    uses.update(slot for slot in tape.outputs.values() if type(slot) is Slot)
    totals: dict[Any, list[Slot]] = {}
    for call in tape.calls:
        total = call.results[0]
        if call.name != "add" or call.kwargs or len(call.inputs) != 2 or total is None:
            continue
        if all(slot.floating and slot.shape == total.shape for slot in call.inputs):
            parts = [totals.pop(s, [s]) if uses[s] == 1 else [s] for s in call.inputs]
            shorter, totals[total] = sorted(parts, key=len)
            totals[total] += shorter
    calls = []
    for call in tape.calls:
        if len(terms := totals.get(call.results[0], [])) < _MIN_CALLS:
            calls.append(call)
            continue
        shape = torch.Size([len(terms), *terms[0].shape])
        stack = Slot(shape, True, shape.numel())
        calls += [
            Call(torch.stack, (terms,), {}, (stack,)),
            Call(torch.sum, (stack, 0), {}, call.results),
        ]
    return Tape(tape.inputs, calls, tape.outputs)


def _changes_nothing(call: Call) -> bool:
    """As a standard normal's density does when it subtracts zero and divides by one."""
    if _is_full_sum(call):
        return not call.inputs[0].shape
    source, result = call.inputs[0] if call.inputs else None, call.results[0]
    if call.name not in _NEUTRAL or call.kwargs or len(call.args) != 2 or result is None:
        return False
    other = call.args[1]
    if call.args[0] is not source or type(other) is Slot or source.shape != result.shape:
        return False
    if isinstance(other, Tensor) and other.numel() == 1:
        other = other.item()
    return source.floating and isinstance(other, (int, float)) and other == _NEUTRAL[call.name]


def _identity(call: Call) -> Any:
    """Equal for calls that are sure to give the same result."""

    def key(item: Any) -> Any:
        if type(item) in (tuple, list):
            return type(item), *map(key, item)
        if isinstance(item, Tensor):
            if item.dim() == 0:
                return item.dtype, repr(item.item())
            return item.data_ptr(), item.shape, item.stride(), item.dtype
        return item if type(item) is Slot else repr(item) if _is_literal(item) else id(item)

    if not (is_elementwise(call) or call.name in ("__getitem__", "expand", "reshape", "unsqueeze")):
        return call
    return call.function, key(call.args), key(list(call.kwargs.items()))


def _is_literal(item: Any) -> bool:
    return item is None or item is ... or isinstance(item, (int, float, str, slice, torch.Size))


def _is_full_sum(call: Call) -> bool:
    return call.name == "sum" and len(call.args) == 1 and not call.kwargs and call.args[0].floating


def _earliest(calls: list[Call]) -> dict[Call, int]:
    levels, ready = {}, {}
    for call in calls:
        levels[call] = 1 + max((ready.get(slot, 0) for slot in call.inputs), default=0)
        ready.update(dict.fromkeys(call.results, levels[call]))
    return levels


def _latest(calls: list[Call]) -> dict[Call, int]:
    levels: dict[Call, int] = {}
    needed: dict[Slot | None, int] = {}
    for call in reversed(calls):
        levels[call] = min(needed.get(slot, 0) for slot in call.results) - 1
        for slot in call.inputs:
            needed[slot] = min(needed.get(slot, 0), levels[call])
    return levels


def _kind(call: Call) -> Any:
    """Equal for calls that can be made together."""
    result = call.results[0]
    if call.name == "__getitem__" and type(call.args[1]) is int:
        return "entry", call.args[0]
    if not (is_elementwise(call) or _is_full_sum(call)) or result is None:
        return call
    if max(slot.shape.numel() for slot in (result, *call.inputs)) > _MAX_ELEMENTS:
        return call
    is_sum = call.name in ("add", "sub", "mul", "div", "__rsub__") and call.inputs[0].floating
    operands = [
        (Slot, arg.shape, arg.floating)
        if type(arg) is Slot
        else (arg.shape, arg.dtype)
        if isinstance(arg, Tensor)
        else "number"
        if is_sum
        else repr(arg)
        for arg in call.args
    ]
    return call.function, repr(call.kwargs), *operands


def _together(group: list[Call], stacks: dict[tuple[Slot, ...], Slot]) -> list[Call]:
    if len(group) < _MIN_CALLS:
        return group
    first, calls = group[0], []
    results: Any = tuple(call.results[0] for call in group)

    def add(function: Any, args: Any, shape: Any, like: Slot, kwargs: Any = None) -> Slot:
        slot = Slot(torch.Size(shape), like.floating, torch.Size(shape).numel())
        calls.append(Call(function, args, kwargs or {}, (slot,)))
        return slot

    def stacked(parts: Any, rank: int) -> Any:
        one = parts[0]
        if not isinstance(one, (Slot, Tensor)):
            return (
                one
                if len(set(parts)) == 1
                else torch.tensor(parts, dtype=torch.get_default_dtype()).reshape(-1, *[1] * rank)
            )
        shape = (len(parts), *[1] * (rank - len(one.shape)), *one.shape)
        if isinstance(one, Tensor):
            return torch.stack(parts).reshape(shape)
        if len(set(parts)) == 1 and first.name != "sum":
            return one
        slot = stacks.get(parts) or add(torch.stack, (parts,), (len(parts), *one.shape), one)
        return slot if slot.shape == shape else add(Tensor.reshape, (slot, shape), shape, one)

    shape = (len(group), *results[0].shape)
    if first.name == "__getitem__":
        entries = torch.tensor([call.args[1] for call in group])
        whole = add(Tensor.__getitem__, (first.args[0], entries), shape, results[0])
    elif first.name == "sum":
        rank = len(first.inputs[0].shape)
        terms = stacked(tuple(call.args[0] for call in group), rank)
        whole = add(torch.sum, (terms, list(range(1, rank + 1))), shape, results[0])
    else:
        columns = zip(*(call.args for call in group), strict=True)
        args = tuple(stacked(column, len(shape) - 1) for column in columns)
        if all(arg is old for arg, old in zip(args, first.args, strict=True)):
            return group
        whole = add(first.function, args, shape, results[0], first.kwargs)
    stacks[results] = whole
    return [*calls, Call(torch.unbind, (whole, 0), {}, results)]
