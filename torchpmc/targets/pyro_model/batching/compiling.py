"""When a run compiles a tape, and running the compiled form on blocks of a fixed size.

The choice follows from counts alone, never from a clock or the cache, so a seed repeats its run.
The seconds below are those of one core; only their ratios matter.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable

import torch
from torch import Tensor

from ....core.errors import warn
from . import inductor
from .replay import Replay

_SAVED_BY_CALL, _SAVED_BY_ELEMENT = 2.5e-6, 4e-10  # seconds that compiling takes off each
_SPENT_BY_BLOCK = 5e-5  # seconds to enter a kernel
_FIRST_WAIT = 4.0  # seconds to load the compiler
_WAIT_BY_PIECE, _WAIT_BY_CALL = 2.5, 0.05  # seconds for each piece of C++, and for each call
_PATIENCE = 0.25  # the share of `max_seconds` that one compilation may take
_BLOCKS = (64, 32, 16, 8)  # points side by side: the most whose values stay in the cache
_BLOCK_ELEMENTS = 2**21


class Compiler:
    """One run's compiled tapes. `wanted` is as `compile` in `sample`."""

    def __init__(self, wanted: bool | None = False, max_seconds: float = math.inf) -> None:
        self.wanted, self._max_seconds = wanted, max_seconds
        self.busy = False
        """Whether it is compiling just now."""
        self.foreseen = 0.0
        """How many more calls for gradients the run expects to make."""
        self._saved: dict[Replay, float] = defaultdict(float)
        self._waits: dict[Replay, float] = {}
        self._kernels: dict[Replay, Callable[[Tensor], Tensor]] = {}

    def serves(self, replay: Replay, count: int, probes: Tensor) -> bool:
        """Count a call for so many points, and say whether `run` should make it.

        A tape is compiled once that would have paid for itself, or is foreseen to. It must then
        give what it gave before at the `probes`.
        """
        if self.wanted is False or not count:
            return False
        block = _block(replay)
        saving = _SAVED_BY_CALL * replay.num_calls + _SAVED_BY_ELEMENT * replay.cost * count
        saving -= _SPENT_BY_BLOCK * math.ceil(count / block)
        if replay not in self._kernels:
            self._saved[replay] += max(saving, 0.0)
            ahead = self.foreseen * saving if "gradient" in replay.tape.outputs else 0.0
            if replay not in self._waits:
                self._waits[replay] = _wait(replay)
            wait = self._waits[replay] + (0 if self._kernels else _FIRST_WAIT)
            pays = wait < min(self._saved[replay] + ahead, _PATIENCE * self._max_seconds)
            if self.wanted or (pays and probes.device.type == "cpu"):
                self._compile(replay, probes)
        # A few points always take the kernel, so that `verify` sees it.
        return replay in self._kernels and (saving > 0 or count <= block)

    def run(self, replay: Replay, x: Tensor) -> Tensor:
        """The tape's one output for the points `x`."""
        kernel, block, count = self._kernels[replay], _block(replay), len(x)
        if count == block:
            return kernel(x.T.contiguous()).movedim(-1, 0)
        padded = torch.cat([x, x[:1].expand(-count % block, -1)]) if count % block else x
        parts = padded.reshape(-1, block, x.shape[1]).mT.contiguous()
        return torch.cat([kernel(part) for part in parts], -1)[..., :count].movedim(-1, 0)

    def give_up(self, cause: str) -> None:
        """Go on uncompiled, with a note unless there was nothing to lose."""
        if self.wanted or self._kernels or self.busy:
            self.wanted = False
            self._kernels.clear()
            warn(
                f"The density is not compiled, so the run is slower but no less right: {cause}."
                " compile=False spares the attempt and this note."
            )

    def _compile(self, replay: Replay, probes: Tensor) -> None:
        (name,) = replay.tape.outputs
        block = probes[torch.arange(_block(replay), device=probes.device) % len(probes)]
        self.busy = True
        try:
            with torch.inference_mode(False):
                self._kernels[replay] = inductor.compiled(
                    lambda columns: replay.by_columns(columns)[name], block.T.contiguous()
                )
            if not agree(self.run(replay, block), replay(block)[name]):
                self.give_up("compiled, it gives other values")
        except Exception as error:
            text = f"{type(error).__name__}: {error}".strip()
            missing = "InvalidCxxCompiler" in text
            self.give_up(
                "no C++ compiler was found (install g++, or name one in CXX)"
                if missing
                else f"torch's compiler failed ({text.splitlines()[0][:200]})"
            )
        finally:
            self.busy = False


def agree(fast: Tensor, plain: Tensor) -> bool:
    """Whether they are the same up to rounding, row by row, wherever `plain` is finite."""
    fast, plain = fast.reshape(len(fast), -1), plain.reshape(len(plain), -1)
    finite = plain.isfinite()
    size = plain.where(finite, 0.0).abs().amax(1, keepdim=True).clamp_min(1.0)
    return bool(((fast - plain).abs() <= torch.finfo(plain.dtype).eps ** 0.4 * size)[finite].all())


def _wait(replay: Replay) -> float:
    """Each call that goes to BLAS or LAPACK splits the C++ in two."""
    pieces = 1 + sum(
        call.name.startswith("linalg_")
        or (call.name == "matmul" and not call.kwargs and _is_wide(call.args))
        for call in replay.tape.calls
    )
    return _WAIT_BY_PIECE * pieces + _WAIT_BY_CALL * replay.num_calls


def _is_wide(operands: tuple[Tensor, ...]) -> bool:
    return all(size > inductor.NARROW for operand in operands for size in operand.shape)


def _block(replay: Replay) -> int:
    return next((size for size in _BLOCKS if size * replay.cost <= _BLOCK_ELEMENTS), _BLOCKS[-1])
