"""Replaying a tape for many points at once, with as little Python as can be for each call."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ...calling.casting import writes_in_place
from .lowering import Lowered, lower
from .tape import Call, Slot, Tape

Step = tuple[Callable[..., Any], tuple[Any, ...], Any]
"""A function, its arguments, and the slot or slots of its results."""

_VMAP_COST = 12  # entering vmap costs about what lowering saves on this many calls
_FEW_POINTS = 8  # below which points side by side leave the vector registers empty
_LARGE = 1000  # elements to a call, from which that matters more than Python's overhead


class Replay:
    """A tape of one input as a function of a batch. `Tape.__call__` is its plain form.

    Each step reads its arguments from a list of registers, which also holds the data.
    """

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        self.cost, self.num_calls = sum(tape.elements), len(tape.calls)
        self._large = self.cost > _LARGE * self.num_calls
        self._registers: list[Any] = [None]
        self._steps: list[tuple[Callable[..., Any], Callable[[list[Any]], Any], Any]] = []
        self._outputs: dict[str, int] = {}
        if tape.pure and not any(writes_in_place(call.name) for call in tape.calls):
            self._allocate(self._lowered())

    def __call__(self, x: Tensor) -> dict[str, Tensor]:
        if not self._steps or (self._large and len(x) < _FEW_POINTS):
            return self.tape(x.clone())
        with torch.inference_mode(not (x.requires_grad and torch.is_grad_enabled())):
            found = self.by_columns(x.T.contiguous())
        return {name: part.movedim(-1, 0) for name, part in found.items()}

    def by_columns(self, columns: Tensor) -> dict[str, Tensor]:
        """The same with the points along the last dimension, going in and coming out."""
        if not self._steps:
            return {
                name: part.movedim(0, -1) for name, part in self.tape(columns.T.clone()).items()
            }
        registers = self._registers.copy()
        registers[0] = columns
        for function, fetch, result in self._steps:
            if type(result) is int:
                registers[result] = function(*fetch(registers))
            else:
                for at, part in zip(result, function(*fetch(registers)), strict=True):
                    registers[at] = part
        return {
            name: registers[self._outputs[name]]
            if name in self._outputs
            else fixed[..., None].expand(*fixed.shape, columns.shape[1])
            for name, fixed in self.tape.outputs.items()
        }

    def _lowered(self) -> list[Step]:
        """The steps, with each run of calls that cannot be lowered as one call of vmap."""
        calls = self.tape.calls
        last_use = {slot: at for at, call in enumerate(calls) for slot in call.inputs}
        last_use |= {slot: len(calls) for slot in self.tape.outputs.values() if type(slot) is Slot}
        lowered = [(at, call, lower(call)) for at, call in enumerate(calls)]
        steps: list[Step] = []
        entries = 0
        for is_lowered, group in itertools.groupby(lowered, lambda item: item[2] is not None):
            run = list(group)
            if is_lowered:
                steps += [(*low, _single(call)) for _, call, low in run]  # type: ignore[misc]
                continue
            made = [slot for _, call, _ in run for slot in call.results if slot]
            wanted = tuple(slot for slot in made if last_use.get(slot, -1) > run[-1][0])
            steps.append((*_through_vmap([call for _, call, _ in run], wanted), wanted))
            entries += 1
        return steps if self._large or (entries - 1) * _VMAP_COST < len(steps) else []

    def _allocate(self, steps: list[Step]) -> None:
        """Give each slot a register, which is used again after the slot's last use."""
        last_use = {
            arg: at for at, step in enumerate(steps) for arg in step[1] if type(arg) is Slot
        }
        kept = {name: slot for name, slot in self.tape.outputs.items() if type(slot) is Slot}
        last_use |= dict.fromkeys(kept.values(), len(steps))
        places: dict[Slot | None, int] = {self.tape.inputs[0]: 0}
        free: list[int] = []

        def new(content: Any = None) -> int:
            self._registers.append(content)
            return len(self._registers) - 1

        for at, (function, args, results) in enumerate(steps):
            sources = [places[arg] if type(arg) is Slot else new(arg) for arg in args]
            slots = dict.fromkeys(arg for arg in args if type(arg) is Slot)
            free += [places[slot] for slot in slots if last_use[slot] == at]
            many = (results,) if type(results) is Slot else results
            places |= {slot: free.pop() if free else new() for slot in many}
            # A slice, as one index would give the item rather than a sequence.
            fetch = itemgetter(*sources if len(args) > 1 else [slice(sources[0], sources[0] + 1)])
            targets = places[results] if type(results) is Slot else [places[slot] for slot in many]
            self._steps.append((function, fetch, targets))
        if steps:
            self._outputs = {name: places[slot] for name, slot in kept.items()}


def _single(call: Call) -> Any:
    return call.results if call.name == "unbind" or call.results[1:] else call.results[0]


def _through_vmap(calls: list[Call], wanted: tuple[Slot, ...]) -> Lowered:
    made = {slot for call in calls for slot in call.results}
    inputs = list(dict.fromkeys(s for call in calls for s in call.inputs if s not in made))
    part = Tape(inputs, calls, {str(at): slot for at, slot in enumerate(wanted)})

    def run(*batches: Tensor) -> list[Tensor]:
        results = part(*(batch.movedim(-1, 0) for batch in batches))
        return [result.movedim(0, -1) for result in results.values()]

    return run, tuple(inputs)
