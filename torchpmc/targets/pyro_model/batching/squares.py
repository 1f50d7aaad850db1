"""Sums of squared residuals at a cost that does not grow with the data.

If residuals are an affine function `A u + c` of a few values `u`, as in any regression with normal
errors, then `|A u + c|² = |R (u, 1)|²` with `R` the triangular factor of `[A c]`. Going through QR
rather than `AᵀA` keeps the accuracy of the direct sum. That a step is affine is read from the
tape, never guessed from numbers.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .tape import Call, Slot, Tape

_MIN_ROWS = 32
_MAX_MATRIX = 2**24
_MAX_UNKNOWNS = 512

# Affine in all their arguments together, in their one varying argument, and in their first.
_SUMS = {"add", "sub", "__rsub__", "neg", "cat", "stack"}
_PRODUCTS = {"mul", "matmul", "__rmatmul__", "mv", "mm", "einsum"}
_MAPS = {
    *("div", "true_divide", "sum", "mean", "cumsum", "__getitem__", "index_select", "gather"),
    *("expand", "narrow", "reshape", "view", "flatten", "squeeze", "unsqueeze", "clone"),
    *("t", "transpose", "permute", "contiguous"),
}


def collapse(tape: Tape) -> Tape:
    """The tape with each `residuals.square().sum()` that allows it done through its factor."""
    if not tape.pure:
        return tape
    makers = {slot: call for call in tape.calls for slot in call.results if slot}
    calls = [_collapsed(call, makers, tape) or call for call in tape.calls]
    return Tape(tape.inputs, calls, tape.outputs)


def _collapsed(call: Call, makers: dict[Slot, Call], tape: Tape) -> Call | None:
    if call.name != "sum" or len(call.args) > 1 or call.kwargs:
        return None
    squaring = makers.get(call.inputs[0])
    if squaring is None or squaring.name != "square":
        return None
    residuals = squaring.inputs[0]
    rows = residuals.shape.numel()
    if rows < _MIN_ROWS:
        return None
    unknowns, steps = _affine_origin(residuals, makers)
    width = sum(slot.shape.numel() for slot in unknowns)
    if width > min(rows // 2, _MAX_UNKNOWNS) or rows * width > _MAX_MATRIX:
        return None
    affine = Tape(unknowns, [step for step in tape.calls if step in steps], {"r": residuals})
    matrix = _matrix_of(affine, width)
    if not matrix.isfinite().all():
        return None
    factor = torch.linalg.qr(matrix.double(), mode="r").R.to(matrix.dtype)
    arguments = (factor[:, :-1].contiguous(), factor[:, -1].contiguous(), *unknowns)
    return Call(_sum_of_squares, arguments, {}, call.results)


def _affine_origin(residuals: Slot, makers: dict[Slot, Call]) -> tuple[list[Slot], set[Call]]:
    """Walk back through affine calls until the values are fewer than the residuals."""
    unknowns, steps, pending, seen = [], set(), [residuals], {residuals}
    while pending:
        slot = pending.pop()
        call = makers.get(slot)
        if call is None or slot.shape.numel() < residuals.shape.numel() or not _is_affine(call):
            unknowns.append(slot)
            continue
        steps.add(call)
        pending += [source for source in dict.fromkeys(call.inputs) if source not in seen]
        seen.update(call.inputs)
    return unknowns, steps


def _is_affine(call: Call) -> bool:
    if "rounding_mode" in call.kwargs or not all(slot.floating for slot in call.inputs):
        return False
    if call.name == "linear":  # of an input and a weight, and then a bias
        return not call.kwargs and not all(type(arg) is Slot for arg in call.args[:2])
    if call.name in _MAPS:
        return len(call.inputs) == 1 and any(arg is call.inputs[0] for arg in call.args[:1])
    return call.name in _SUMS or (call.name in _PRODUCTS and len(call.inputs) == 1)


def _matrix_of(affine: Tape, width: int) -> Tensor:
    """`[A c]`, from the residuals at zero and far along each axis, where `c` costs no digits."""
    far = 2.0**48
    basis = torch.cat([far * torch.eye(width), torch.zeros(1, width)])
    pieces = basis.split([slot.shape.numel() for slot in affine.inputs], 1)
    shaped = [p.reshape(len(p), *s.shape) for p, s in zip(pieces, affine.inputs, strict=True)]
    residuals = affine(*shaped)["r"].reshape(width + 1, -1)
    return torch.cat([(residuals[:-1] - residuals[-1]) / far, residuals[-1:]]).T


def _sum_of_squares(matrix: Tensor, offset: Tensor, *unknowns: Tensor) -> Tensor:
    return (matrix @ torch.cat([part.reshape(-1) for part in unknowns]) + offset).square().sum()
