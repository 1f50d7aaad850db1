"""A recording of the torch calls that a function of one point makes, to replay without Python's
share of the work.

A function that runs under `torch.vmap` cannot branch on the point, so it makes the same calls for
every point. Replaying them skips Pyro's handlers and the building of distributions. Calls that
involve only data are made once, while recording, and calls whose results go unused are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_batchedtensor as varies
from torch.overrides import TorchFunctionMode

from ...calling.guards import writes_in_place

__all__ = ["Call", "Slot", "Tape", "record", "varies"]

_MAX_CALLS = 200_000
_ALLOCATING = {"add", "sub", "mul", "div", "neg", "__rsub__", "log", "exp", "clone", "where"}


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
        self.inputs = [leaf for leaf in _leaves((self.args, self.kwargs)) if type(leaf) is Slot]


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

    def __call__(self, *batches: Tensor) -> dict[str, Tensor]:
        """Replay for each row of the inputs."""
        return torch.vmap(self._replay)(*batches)

    def _replay(self, *inputs: Tensor) -> dict[str, Tensor]:
        held: dict[Slot | None, Any] = dict(zip(self.inputs, inputs, strict=True))

        def fill(item: Any) -> Any:
            kind = type(item)
            if kind is Slot:
                return held[item]
            return kind(map(fill, item)) if kind is tuple or kind is list else item

        for call, finished in self._steps:
            kwargs = call.kwargs and {key: fill(item) for key, item in call.kwargs.items()}
            result = call.function(*map(fill, call.args), **kwargs)
            if isinstance(result, Tensor):
                held[call.results[0]] = result
            elif result is not None:
                held.update(zip(call.results, result, strict=True))
            for slot in finished:
                del held[slot]
        return {name: fill(item) for name, item in self.outputs.items()}


def record(
    function: Callable[[Tensor], dict[str, Tensor]],
    point: Tensor,
    conditions: AbstractContextManager[Any],
) -> Tape | None:
    """A tape of `function`, or None if it does something that a tape would miss.

    Raises whatever `torch.vmap` does. Modes entered by `conditions` act before the recording.
    """
    recorder = _Recorder()
    inputs: list[Slot] = []
    outputs: dict[str, Any] = {}

    def recorded(row: Tensor) -> Tensor:
        inputs.append(recorder.new_slot(row))
        with recorder, conditions:
            results = function(row)
        outputs.update({name: recorder.template(value) for name, value in results.items()})
        return row

    with torch.enable_grad():
        torch.vmap(recorded, randomness="same")(torch.stack([point, point]))
    if not recorder.faithful or any(t._version != version for t, version in recorder.constants):
        return None
    return Tape(inputs, recorder.calls, outputs, recorder.pure)


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] = []
        self.constants: list[tuple[Tensor, int]] = []
        self.faithful = self.pure = True
        self._slots: dict[int, tuple[Slot, Tensor]] = {}  # holding a tensor keeps its id unique
        self._unshared: set[Slot] = set()  # results that may be written to without harm
        self._origins: dict[Slot, Slot] = {}  # what each expanded result repeats

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        parts = result if isinstance(result, (tuple, list)) else (result,)
        written = writes_in_place(name) and bool(args) and _is_varying(args[0])
        if self.faithful and (written or any(map(_is_varying, parts))):
            self.faithful = torch.is_grad_enabled() and len(self.calls) < _MAX_CALLS
            self.pure &= result is not None and "out" not in kwargs and not kwargs.get("inplace")
            self.pure &= not written or self.template(args[0]) in self._unshared
            if name == "broadcast_tensors":  # taken apart, so that unused results can be dropped
                for source, part in zip(args, parts, strict=True):
                    self._add(Tensor.expand, (source, part.shape), {}, [part])
            else:
                self._add(func, args, kwargs, parts)
        return result

    def _add(self, func: Any, args: Any, kwargs: dict[str, Any], parts: Any) -> None:
        templates = self.template(args), {k: self.template(v) for k, v in kwargs.items()}
        results = tuple(self.new_slot(part) if _is_varying(part) else None for part in parts)
        call = Call(func, *templates, results)
        self._unshared.difference_update(call.inputs)
        if call.name in _ALLOCATING:
            self._unshared.update(slot for slot in results if slot)
        if call.name in ("expand", "narrow", "reshape") and call.inputs and results[0]:
            source, shape = call.inputs[0], results[0].shape
            if source.shape == shape:
                self._slots[id(parts[0])] = source, parts[0]
                return
            # Narrowing what was expanded would cost a full-sized gradient, so go to the origin.
            origin = self._origins.get(source, source)
            if call.name == "expand" or (call.name == "narrow" and _expands_to(origin, shape)):
                call = Call(Tensor.expand, (origin, shape), {}, results)
                self._origins[results[0]] = origin
        self.calls.append(call)

    def new_slot(self, tensor: Tensor) -> Slot:
        stored = 0 if 0 in tensor.stride() else tensor.numel()
        slot = Slot(tensor.shape, tensor.is_floating_point(), stored)
        self._slots[id(tensor)] = slot, tensor
        return slot

    def template(self, item: Any) -> Any:
        """`item` with slots in place of its varying tensors."""
        if type(item) in (tuple, list):
            return type(item)(map(self.template, item))
        if not isinstance(item, Tensor):
            return item
        if not varies(item):
            if not item.is_inference():  # those have no version, and cannot be changed here
                self.constants.append((item, item._version))
            return item.detach()
        if id(item) not in self._slots:  # made out of sight, as by TorchScript
            self.faithful = False
            return None
        return self._slots[id(item)][0]


def _expands_to(slot: Slot, shape: torch.Size) -> bool:
    return all(size in (1, to) for size, to in zip(slot.shape[::-1], shape[::-1], strict=False))


def _is_varying(item: Any) -> bool:
    return isinstance(item, Tensor) and varies(item)


def _leaves(item: Any) -> Iterator[Any]:
    if type(item) in (tuple, list, dict):
        for part in item.values() if type(item) is dict else item:
            yield from _leaves(part)
    else:
        yield item
