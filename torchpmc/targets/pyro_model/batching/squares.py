"""Sums over the rows of a regression at a cost that does not grow with the data.

If residuals are `A u + c`, then `|A u + c|² = |R (u, 1)|²` with `R` the triangular factor of
`[A c]`. Going through QR rather than `AᵀA` keeps the accuracy of the direct sum. Effects that are
looked up by group are eliminated group by group first, so the cost is linear in their number.
The logits of a logistic regression are computed once for each distinct row of `[A c]`.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ...spaces.large_shapes import LINEAR_FROM
from .affine import Affine
from .tape import Call, Slot, Tape

_MIN_ROWS = 32
_MIN_GROUPS = 64  # fewer effects are quicker as columns of one small matrix
_MAX_MATRIX = 2**24
_MAX_UNKNOWNS = 512
_COLUMNS_PER_STEP = 10  # that a matrix product gets through in the time of one elementwise step


def collapse(tape: Tape) -> Tape:
    """The tape with each sum of squares or of softplus terms shortened, where it can be."""
    if not tape.pure:
        return tape
    makers = {slot: call for call in tape.calls for slot in call.results if slot}
    calls = [new for call in tape.calls for new in _collapsed(call, makers, tape) or [call]]
    return Tape(tape.inputs, calls, tape.outputs)


def _collapsed(call: Call, makers: dict[Slot, Call], tape: Tape) -> list[Call] | None:
    if call.name != "sum" or len(call.args) > 1 or call.kwargs:
        return None
    term = makers.get(call.inputs[0])
    if term is None or term.name not in ("square", "softplus"):
        return None
    if term.inputs[0].shape.numel() < _MIN_ROWS:
        return None
    if term.name == "softplus" and (term.args[1:] != (1, LINEAR_FROM) or term.kwargs):
        return None
    affine, steps = Affine(term.inputs[0], tape, makers), _Steps()
    total = _squares(affine, steps) if term.name == "square" else _distinct(affine, steps)
    if total is None:
        return None
    return [*steps[:-1], Call(steps[-1].function, steps[-1].args, {}, call.results)]


class _Steps(list[Call]):
    """Calls under construction."""

    def add(self, function: object, size: int | None, *args: object) -> Slot:
        shape = torch.Size([] if size is None else [size])
        result = Slot(shape, True, shape.numel())
        self.append(Call(function, args, {}, (result,)))  # type: ignore[arg-type]
        return result

    def flat(self, slot: Slot) -> Slot:
        size = slot.shape.numel()
        return slot if len(slot.shape) == 1 else self.add(Tensor.reshape, size, slot, (size,))

    def joined(self, slots: list[Slot], used: Tensor) -> Slot:
        """An entry that no row uses may be infinite, so it is left out rather than times zero."""
        joined = self.add(torch.cat, len(used), [self.flat(slot) for slot in slots])
        if used.all():
            return joined
        return self.add(Tensor.__getitem__, int(used.sum()), joined, used.nonzero()[:, 0])

    def affine(self, matrix: Tensor, vector: Slot | None) -> Slot | Tensor:
        if vector is None:
            return matrix[:, -1].clone()
        product = self.add(torch.matmul, len(matrix), matrix[:, :-1].contiguous(), vector)
        return self.add(torch.add, len(matrix), product, matrix[:, -1].clone())


def _dense(
    affine: Affine, unknowns: list[Slot], steps: _Steps
) -> tuple[Tensor, Slot | None] | None:
    """`[A c]` and `u` for these unknowns, unless that is too large or not finite."""
    width = sum(slot.shape.numel() for slot in unknowns)
    if width > min(affine.rows // 2, _MAX_UNKNOWNS) or affine.rows * width > _MAX_MATRIX:
        return None
    columns = [affine.times(slot, torch.eye(slot.shape.numel())) for slot in unknowns]
    matrix = torch.cat([*columns, affine.offset()[:, None]], 1)
    if not matrix.isfinite().all():
        return None
    used = (matrix != 0).any(0)
    used[-1] = True
    return matrix[:, used], steps.joined(unknowns, used[:-1]) if used[:-1].any() else None


def _squares(affine: Affine, steps: _Steps) -> Slot | None:
    grouped = [slot for slot in affine.looked_up() if slot.shape.numel() >= _MIN_GROUPS]
    lookups = [_lookup(affine, slot) for slot in grouped]
    group = torch.zeros(affine.rows, dtype=torch.long)
    for slot, (_, index) in zip(grouped, lookups, strict=True):
        group = (group * slot.shape.numel() + index).unique(return_inverse=True)[1]
    count = int(group.max()) + 1
    if 2 * count * len(grouped) ** 2 > affine.rows:  # crossed effects, or about one row to a group
        grouped, lookups = [], []
    dense = _dense(affine, [slot for slot in affine.unknowns if slot not in grouped], steps)
    if dense is None or not all(weights.isfinite().all() for weights, _ in lookups):
        return None
    (matrix, shared), dtype = dense, dense[0].dtype
    matrix = torch.cat([*(weights[:, None] for weights, _ in lookups), matrix], 1).double()
    effects = []
    for slot, (_, index) in zip(grouped, lookups, strict=True):
        entries, flat = index.new_zeros(count).index_put((group,), index), steps.flat(slot)
        in_order = torch.equal(entries, torch.arange(slot.shape.numel()))
        effects.append(flat if in_order else steps.add(Tensor.__getitem__, count, flat, entries))
    parts = []
    for first in range(len(effects)):
        factor, matrix = _eliminate(matrix, group, count)
        part = steps.affine(factor[:, len(effects) - first :].to(dtype), shared)
        for column, effect in enumerate(effects[first:]):
            part = steps.add(torch.addcmul, count, part, factor[:, column].to(dtype), effect)
        parts.append(part)
    parts.append(steps.affine(torch.linalg.qr(matrix, mode="r").R.to(dtype), shared))
    if not any(type(part) is Slot for part in parts):
        return None
    size = sum(part.shape.numel() for part in parts)
    residuals = steps.add(torch.cat, size, parts) if effects else parts[0]
    return steps.add(torch.sum, None, steps.add(torch.square, size, residuals))


def _lookup(affine: Affine, slot: Slot) -> tuple[Tensor, Tensor]:
    """The weight that each row gives its entry of `slot`, and which entry that is."""
    size = slot.shape.numel()
    bits = torch.arange((size - 1).bit_length())[:, None]
    probes = torch.cat([torch.ones(1, size), (torch.arange(size) >> bits) % 2])
    found = affine.times(slot, probes)
    index = ((found[:, 1:] != 0) * (1 << bits.T)).sum(1).clamp(max=size - 1)
    unused = found[:, 0] == 0  # such a row may join any group that exists
    return found[:, 0], index.masked_fill(unused, int(index[unused.int().argmin()]))


def _eliminate(matrix: Tensor, group: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """One step of modified Gram-Schmidt in every group: a row of `R` each, and what is left."""
    first = matrix[:, 0]
    norms = first.new_zeros(count).index_add(0, group, first.square()).sqrt()[group]
    unit = (first / norms).where(norms > 0, 0)[:, None]
    factor = matrix.new_zeros(count, matrix.shape[1]).index_add(0, group, unit * matrix)
    return factor, (matrix - unit * factor[group])[:, 1:]


def _distinct(affine: Affine, steps: _Steps) -> Slot | None:
    width = sum(slot.shape.numel() for slot in affine.unknowns)
    passes = sum(bool(step.results[0] and step.results[0].stored) for step in affine.steps)
    dense = _dense(affine, affine.unknowns, steps) if width <= _COLUMNS_PER_STEP * passes else None
    if dense is None or dense[1] is None:
        return None
    matrix, vector = dense
    # Rows are sorted by an arbitrary sum, and merged only if they are the same throughout.
    keys = (matrix * torch.arange(1, matrix.shape[1] + 1).cos()).sum(1)
    matrix = matrix[keys.argsort(stable=True)]
    is_new = (matrix != matrix.roll(1, 0)).any(1)
    is_new[0] = True
    counts = torch.bincount(is_new.cumsum(0) - 1).to(matrix)
    inputs = steps.affine(matrix[is_new], vector)
    terms = steps.add(softplus, len(counts), inputs, 1, LINEAR_FROM)
    return steps.add(torch.matmul, None, counts, terms)
