"""Whether numbers that were rounded to float32 before the run are too coarse for the posterior."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...calling.failures import is_numerical
from ...calling.guards import Guard
from ...spaces.rounding import half_a_step
from ..joint import Joint
from ..tracing.arguments import Arguments
from .verification import fast_log_prob, plainly

_COARSE = 0.1  # a mean change in the log density: well above what a short cut may differ by
_EXACT_WHOLE = 2**20  # smaller whole numbers are counts or constants, and were never rounded
_POINTS = 3


def rounding_matters(joint: Joint, given: Arguments, x: Tensor) -> bool:
    """Move every float32 number that the float64 `joint` reads by half a step, and compare."""
    moved = []

    def nudged(item: Any) -> Any:
        if getattr(item, "dtype", None) not in (torch.float32, np.dtype("float32")):
            return item
        wide = _half_a_step_up(
            torch.as_tensor(item if isinstance(item, Tensor) else np.array(item))
        )
        if wide is None:
            return item
        moved.append(True)
        return wide if isinstance(item, Tensor) else wide.numpy()

    class Nudging(Guard):
        def _cast(self, item: Any, move: bool, keep_dtype: bool = False) -> Any:
            return super()._cast(item if keep_dtype else nudged(item), move, keep_dtype)

    arguments = given.with_data(nudged)
    if not (moved or joint.program.guarded):  # with no guard, it reads no other float32
        return False
    plain, changes = plainly(joint), []
    plain.program = program = plain.program.on(arguments)
    for point, level in zip(x[:_POINTS], fast_log_prob(joint, x[:_POINTS]), strict=True):
        try:
            with program.conditions(Nudging(program.like, checks=program.checks)):
                changes.append(abs(float(plain.at_point(point.clone()) - level)))
        except Exception as error:
            if not is_numerical(error):
                raise
        if not moved:
            return False
    finite = [change for change in changes if math.isfinite(change)]  # a count is no longer whole
    return sum(finite) > _COARSE * len(finite)


def _half_a_step_up(narrow: Tensor) -> Tensor | None:
    """In float64; None if all are whole numbers that rounding has not touched."""
    if narrow.layout != torch.strided:
        return None
    size = narrow.detach().abs()
    rounded = ((size != size.round()) | (size >= _EXACT_WHOLE)) & size.isfinite()
    if not rounded.any():
        return None
    return narrow.double() + half_a_step(narrow).where(rounded, 0.0)
