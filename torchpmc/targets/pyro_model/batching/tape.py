"""A recording of the torch calls that a function of one point makes, to replay without Python's
share of the work.

Replaying them skips Pyro's handlers and the building of distributions. Calls that involve only
data are made once, while recording, and calls whose results go unused are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ....core.internals import varies

__all__ = ["Call", "Slot", "Tape", "leaves", "varies"]


@dataclass(eq=False, frozen=True)
class Slot:
    """Stands for a tensor that depends on the point."""

    shape: torch.Size
    floating: bool
    stored: int
    """How many elements it takes for each point: none if it repeats another tensor's."""


@dataclass(eq=False)
class Call:
    """`function(*args, **kwargs)`, with a slot for each of its results that varies."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[Slot | None, ...]
    name: str = field(init=False)
    inputs: list[Slot] = field(init=False)

    def __post_init__(self) -> None:
        self.name = getattr(self.function, "__name__", "")
        if self.name == "__get__":  # a property, such as `mT`
            self.name = getattr(getattr(self.function, "__self__", None), "__name__", "")
        self.inputs = [
            leaf for leaf in leaves([*self.args, *self.kwargs.values()]) if type(leaf) is Slot
        ]


class Tape:
    """Calls that lead from `inputs` to `outputs`. If `pure`, none changes another's result."""

    def __init__(
        self, inputs: list[Slot], calls: list[Call], outputs: dict[str, Any], pure: bool = True
    ) -> None:
        self.inputs, self.outputs, self.pure = inputs, outputs, pure
        needed = {leaf for leaf in outputs.values() if type(leaf) is Slot}
        self._steps: list[tuple[Call, set[Slot]]] = []
        for call in reversed(calls):
            if not pure or not needed.isdisjoint(call.results):
                self._steps.append((call, set(call.inputs) - needed))  # their last use
                needed.update(call.inputs)
        self._steps.reverse()

    @property
    def calls(self) -> list[Call]:
        return [call for call, _ in self._steps]

    @property
    def elements(self) -> list[int]:
        """The number of elements that each call makes for each point."""
        return [sum(slot.stored for slot in call.results if slot) for call in self.calls]

    def giving(self, names: Iterable[str]) -> Tape:
        """The part of the tape that these outputs need."""
        return Tape(
            self.inputs, self.calls, {name: self.outputs[name] for name in names}, self.pure
        )

    def __call__(self, *batches: Tensor) -> dict[str, Tensor]:
        """Replay for each row of the inputs."""
        return torch.vmap(self._replay)(*batches)

    def values(self, *inputs: Tensor, keep: bool = True) -> dict[Any, Any]:
        """What the slots hold at one point: all of them or, without `keep`, the outputs."""
        held: dict[Any, Any] = dict(zip(self.inputs, inputs, strict=True))
        for call, finished in self._steps:
            result = call.function(*filled(call.args, held), **filled(call.kwargs, held))
            if isinstance(result, Tensor):
                held[call.results[0]] = result
            elif result is not None:
                held.update(zip(call.results, result, strict=True))
            for slot in () if keep else finished:
                del held[slot]
        return held

    def _replay(self, *inputs: Tensor) -> dict[str, Tensor]:
        return filled(self.outputs, self.values(*inputs, keep=False))


def filled(item: Any, held: dict[Any, Any]) -> Any:
    """`item` with what its slots hold in their places, as far as that is known."""
    kind = type(item)
    if kind is Slot:
        return held.get(item, item)
    if kind is dict:
        return {key: filled(part, held) for key, part in item.items()}
    return kind([filled(part, held) for part in item]) if kind is tuple or kind is list else item


def leaves(items: Iterable[Any]) -> list[Any]:
    """The items, with any tuples and lists among them opened."""
    found = []
    for item in items:
        found += leaves(item) if type(item) in (tuple, list) else [item]
    return found
