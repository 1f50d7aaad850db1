"""The scalar entries of the parameters, with labels such as `mu` and `theta[0]`."""

from __future__ import annotations

import difflib
import itertools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import PMCError
from .formatting import listing

Names = str | Iterable[str] | None


class Entry(NamedTuple):
    """The numbers `values[name][:, *position]`."""

    label: str
    name: str
    position: tuple[int, ...]

    def column(self, values: Mapping[str, Tensor]) -> Tensor:
        return values[self.name].movedim(0, -1)[self.position]


def entries(values: Mapping[str, Tensor], names: Names = None) -> list[Entry]:
    """All entries in order, or those that `names` picks by parameter name or by label."""
    found = [
        Entry(name + _suffix(position), name, position)
        for name, value in values.items()
        for position in itertools.product(*map(range, value.shape[1:]))
    ]
    # A scalar that is itself called "a[0]" must not be taken for the first entry of "a".
    uses = Counter(entry.label for entry in found)
    found = [
        entry._replace(label=repr(entry.name) + _suffix(entry.position))
        if uses[entry.label] > 1 and entry.name.endswith("]")
        else entry
        for entry in found
    ]
    return found if names is None else _picked(found, names)


def spread(found: Sequence[Entry], limit: int) -> list[Entry]:
    """At most `limit` entries, in order, shared out so that a long parameter hides no other."""
    seen: Counter[str] = Counter()
    turns = []
    for entry in found:
        turns.append(seen[entry.name])
        seen[entry.name] += 1
    return [found[at] for at in sorted(sorted(range(len(found)), key=turns.__getitem__)[:limit])]


def columns(values: Mapping[str, Tensor], chosen: Sequence[Entry]) -> Tensor:
    """The entries side by side, `[N, len(chosen)]`, in float64."""
    return torch.stack([entry.column(values).double() for entry in chosen], dim=1)


def _suffix(position: tuple[int, ...]) -> str:
    return f"[{','.join(map(str, position))}]" if position else ""


def _picked(found: list[Entry], names: str | Iterable[str]) -> list[Entry]:
    by_name: dict[str, list[Entry]] = {}
    for entry in found:
        by_name.setdefault(entry.name, []).append(entry)
    known = {entry.label: [entry] for entry in found} | by_name
    picked = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        key = name if isinstance(name, str) and name in known else str(name).replace(" ", "")
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise PMCError(
                f"There is no parameter {name!r}.{hint} The names are {listing(list(by_name))}."
            )
        picked += known[key]
    if not picked:
        raise PMCError("`names` is empty. Name a parameter, or leave it out for all of them.")
    return list(dict.fromkeys(picked))
