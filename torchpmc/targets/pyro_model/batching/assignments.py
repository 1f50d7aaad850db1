"""A tape's assignments into tensors as calls that make new ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .linearity import filled
from .tape import Call, Slot, Tape, leaves


def without_assignments(tape: Tape) -> Tape:
    """A tape that claims to be pure. It is wrong if a write showed through a view, so check it."""
    latest: dict[Slot, Any] = {}
    calls: list[Call] = []

    def add(function: Any, shape: Any, *args: Any) -> Slot:
        result = Slot(torch.Size(shape), True, torch.Size(shape).numel())
        calls.append(Call(function, args, {}, (result,)))
        return result

    def flat(item: Any) -> Any:
        if type(item) is Slot:
            return add(Tensor.reshape, [item.shape.numel()], item, (-1,))
        return torch.as_tensor(item, dtype=torch.get_default_dtype()).flatten()

    for old in tape.calls:
        kwargs = {key: filled(item, latest) for key, item in old.kwargs.items()}
        call = Call(old.function, filled(old.args, latest), kwargs, old.results)
        if call.name != "__setitem__" or any(type(i) is Slot for i in leaves(call.args[1:2])):
            calls.append(call)
            continue
        buffer, index, value = call.args
        parts = flat(buffer), flat(value)
        kept, new = (part.shape.numel() for part in parts)
        sources = torch.arange(kept).reshape(buffer.shape)
        sources[index] = torch.arange(kept, kept + new).reshape(getattr(value, "shape", ()))
        both = add(torch.cat, [kept + new], parts)
        latest[old.args[0]] = add(Tensor.__getitem__, buffer.shape, both, sources)
    return Tape(tape.inputs, calls, {key: filled(s, latest) for key, s in tape.outputs.items()})
