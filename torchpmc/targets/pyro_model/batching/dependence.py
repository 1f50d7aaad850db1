"""Which of some unknowns each element on a tape may have a derivative in, at any point.

A slot's table has a row for each element, or one row for all. A row lists numbers of unknowns in
descending order, padded with -1. A call of no known kind makes everything depend on everything.
"""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

from .linearity import JOINS, MOVES, applied, is_blank
from .lowering import is_elementwise
from .tape import Call, Slot

MAX_TABLE = 2**22  # numbers; a larger table is blurred into one row
_ALONG = {"sum", "mean", "prod", "logsumexp", "amax", "amin"}
_WITHIN = {"softmax", "log_softmax", "cumsum", "cumprod", "logcumsumexp"}
_ALSO_ELEMENTWISE = {
    "binary_cross_entropy_with_logits",
    "nan_to_num",
    "log_ndtr",
    "special_log_ndtr",
}


def dependence(calls: Iterable[Call], given: dict[Slot, Tensor]) -> dict[Slot, Tensor]:
    """The tables of all slots that depend on any unknown, from those that are `given`."""
    tables = dict(given)
    for call in calls:
        sources = [slot for slot in dict.fromkeys(call.inputs) if slot in tables]
        if sources and not is_blank(call):
            for result, parts in zip(call.results, _reads(call, sources, tables), strict=True):
                if result and result.floating and (table := merged(parts)).numel():
                    tables[result] = table
    return tables


def merged(tables: list[Tensor]) -> Tensor:
    """The union, row by row."""
    rows = max(map(len, tables))
    if rows * sum(table.shape[1] for table in tables) > MAX_TABLE:
        return everything(tables)
    table = torch.cat([table.expand(rows, -1) for table in tables], 1)
    if table.shape[1] > 1:
        table = table.sort(descending=True).values
        table[:, 1:].masked_fill_(table[:, 1:] == table[:, :-1], -1)
        table = table.sort(descending=True).values
    return table[:, : int((table >= 0).any(0).sum())]


def everything(tables: list[Tensor]) -> Tensor:
    """The union of all rows, as one."""
    found = torch.cat([table.flatten() for table in tables]).unique()
    return found[found >= 0].flip(0)[None]


def pairs_within(tables: list[Tensor], size: int, most: int) -> Tensor | None:
    """The pairs i < j `[2, n]` that share a row, or None if there may be more than `most`."""
    keys = []
    for table in tables:
        if table.numel() * table.shape[1] > 2 * MAX_TABLE:
            table = everything([table])
        if table.shape[1] ** 2 > 2 * most:
            return None
        high, low = table[:, torch.triu_indices(table.shape[1], table.shape[1], 1)].unbind(1)
        keys.append((low * size + high)[low >= 0].unique())
    found = torch.cat(keys).unique() if keys else torch.zeros(0, dtype=torch.long)
    return torch.stack([found // size, found % size]) if len(found) <= most else None


def _reads(call: Call, sources: list[Slot], tables: dict[Slot, Tensor]) -> list[list[Tensor]]:
    """For each result, tables whose union is its own."""
    own = [tables[slot] for slot in sources]
    shared = all(len(table) == 1 for table in own) and call.name not in JOINS
    if shared or not all(slot and slot.shape.numel() for slot in call.results):
        return [[everything(own)]] * len(call.results)
    if call.name in MOVES | JOINS and all(slot.floating for slot in call.inputs):
        return [[table] for table in _moved(call, tables)]
    reads = [_read(call, slot) for slot in sources]
    parts = [_looked_up(table, read) for table, read in zip(own, reads, strict=True)]
    return [parts] * len(call.results)


def _moved(call: Call, tables: dict[Slot, Tensor]) -> list[Tensor]:
    """Make the call on the numbers of the tables' rows, with 0 for what has no table."""
    own = {slot: tables[slot] for slot in call.inputs if slot in tables}
    width = max(table.shape[1] for table in own.values())
    rows = [torch.full((1, width), -1)]
    numbers = {slot: torch.zeros(slot.shape, dtype=torch.float64) for slot in call.inputs}
    start = 1
    for slot, table in own.items():
        numbers[slot] += (
            torch.arange(start, start + len(table)).expand(slot.shape.numel()).view(slot.shape)
        )
        rows.append(torch.nn.functional.pad(table, (0, width - table.shape[1]), value=-1))
        start += len(table)
    if call.name in JOINS:
        parts = [part if type(part) is Slot else torch.zeros(part.shape) for part in call.args[0]]
        call = Call(call.function, (parts, *call.args[1:]), call.kwargs, call.results)
    joined = torch.cat(rows)
    return [_looked_up(joined, part.long().reshape(-1, 1)) for part in applied(call, numbers)]


def _read(call: Call, source: Slot) -> Tensor | None:
    """`[elements, k]`: the elements of `source` that each of the result reads. None for all."""
    result, shape = call.results[0], source.shape
    if result is None or len(call.results) > 1:
        return None
    numbers = torch.arange(shape.numel()).view(shape)
    if is_elementwise(call) or (call.name in _ALSO_ELEMENTWISE and result.shape):
        return numbers.expand(result.shape).reshape(-1, 1)
    dim = (*call.args[1:2], call.kwargs.get("dim"))[0]
    if (
        call.name in _ALONG | _WITHIN
        and isinstance(dim, (int, tuple, list))
        and dim not in ((), [])
    ):
        dims = [dim] if isinstance(dim, int) else list(dim)
        lines = numbers.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))
        if call.name in _ALONG:
            return lines.reshape(result.shape.numel(), -1)
        return _spread(lines.unsqueeze(dims[0] % len(shape)), result)
    if call.name in ("matmul", "mv", "mm", "bmm") and len(set(call.inputs)) == len(call.inputs):
        left, right = call.args
        if source is left:
            return _spread(numbers.unsqueeze(-2) if len(right.shape) > 1 else numbers, result)
        if isinstance(left, Tensor) and left.dim() == 2 and len(shape) == 1:  # a design matrix
            return merged([numbers.where(left != 0, -1)])
        lines = numbers.mT if len(shape) > 1 else numbers
        return _spread(
            lines.unsqueeze(-3) if min(len(shape), len(left.shape)) > 1 else lines, result
        )
    return None


def _spread(lines: Tensor, result: Slot) -> Tensor | None:
    if lines.numel() == lines.shape[-1] or result.shape.numel() * lines.shape[-1] > MAX_TABLE:
        return None
    return lines.expand(*result.shape, -1).reshape(result.shape.numel(), -1)


def _looked_up(table: Tensor, read: Tensor | None) -> Tensor:
    if len(table) == 1:
        return table
    if read is None or read.numel() * table.shape[1] > MAX_TABLE:
        return everything([table])
    return table[read].masked_fill_(read[..., None] < 0, -1).flatten(1)
