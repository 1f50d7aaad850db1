"""The scalar entries of the parameters, with labels such as `mu`, `theta[0]` and `a[Bern]`."""

from __future__ import annotations

import difflib
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.errors import PMCError
from ..targets.description import Annotations
from .formatting import listing

Names = str | Iterable[str] | None


class Entry(NamedTuple):
    """The numbers `values[name][:, *position]`."""

    label: str
    name: str
    position: tuple[int, ...]
    period: tuple[float, float] | None = None  # the ends of one turn

    def column(self, values: Mapping[str, Tensor]) -> Tensor:
        return values[self.name].movedim(0, -1)[self.position]


def entries(
    values: Mapping[str, Tensor], names: Names = None, annotations: Annotations | None = None
) -> list[Entry]:
    """All entries in order, or those that `names` picks by parameter name or by label."""
    annotations = annotations or Annotations()
    found = [
        entry
        for name, value in values.items()
        for entry in _entries_of(name, value.shape[1:], annotations)
    ]
    # A scalar that is itself called "a[0]" must not be taken for the first entry of "a".
    uses = Counter(entry.label for entry in found)
    found = [
        entry._replace(label=repr(entry.name) + _suffix(entry.position))
        if uses[entry.label] > 1 and entry.name.endswith("]")
        else entry
        for entry in found
    ]
    return found if names is None else picked(found, names)


def picked(found: list[Entry], names: str | Iterable[str]) -> list[Entry]:
    """The entries that `names` asks for: by parameter, by label or by position."""
    by_name: dict[str, list[Entry]] = {}
    for entry in found:
        by_name.setdefault(entry.name, []).append(entry)
    known = {entry.name + _suffix(entry.position): [entry] for entry in found}
    known |= {entry.label.replace(" ", ""): [entry] for entry in found}
    known |= {entry.label: [entry] for entry in found} | by_name
    chosen = []
    for name in names if isinstance(names, Iterable) and not isinstance(names, str) else [names]:
        key = name if isinstance(name, str) and name in known else str(name).replace(" ", "")
        if key not in known:
            near = difflib.get_close_matches(key, known, n=1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise PMCError(
                f"There is no parameter {name!r}.{hint} The names are {listing(list(by_name))}."
            )
        chosen += known[key]
    if not chosen:
        raise PMCError("`names` is empty. Name a parameter, or leave it out for all of them.")
    return list(dict.fromkeys(chosen))


def spread(found: Sequence[Entry], limit: int) -> list[Entry]:
    """At most `limit` entries, in order, shared out so that a long parameter hides no other."""
    seen: Counter[str] = Counter()
    turns = []
    for entry in found:
        turns.append(seen[entry.name])
        seen[entry.name] += 1
    return [found[at] for at in sorted(sorted(range(len(found)), key=turns.__getitem__)[:limit])]


def uncrowded(found: Sequence[Entry], row_sites: Collection[str], limit: int) -> list[Entry]:
    """The entries without those of `row_sites`, unless all of them fit in `limit`."""
    kept = [entry for entry in found if len(found) <= limit or entry.name not in row_sites]
    return kept or list(found)


def smallest_first(found: Sequence[Entry], limit: int) -> list[Entry]:
    """At most `limit` entries, in order: coefficients and scales before long vectors of effects."""
    sizes = Counter(entry.name for entry in found)
    ranking = sorted(range(len(found)), key=lambda at: sizes[found[at].name])
    return [found[at] for at in sorted(ranking[:limit])]


def axes_of(
    name: str, shape: Sequence[int], annotations: Annotations
) -> list[tuple[str | None, tuple[str, ...] | None]]:
    """The name and the labels of each axis of a site, where it has ones that fit."""
    dims = annotations.dims.get(name, ())
    found = []
    for dim, size in zip(
        dims if len(dims) == len(shape) else [None] * len(shape), shape, strict=True
    ):
        labels = annotations.labels.get(dim or "", ())
        found.append((dim, labels if len(labels) == len(set(labels)) == size > 0 else None))
    return found


def stacked(values: Mapping[str, Tensor], chosen: Sequence[Entry]) -> Tensor:
    """The draws `[len(chosen), N]` of the entries, in float64."""
    parts = []
    for name, group in itertools.groupby(chosen, lambda entry: entry.name):
        value, positions = values[name], [entry.position for entry in group]
        index = torch.tensor(positions, dtype=torch.long, device=value.device).T
        parts.append(value[(slice(None), *index)].reshape(len(value), -1).T.double())
    return torch.cat(parts).contiguous()


def _entries_of(name: str, shape: Sequence[int], annotations: Annotations) -> list[Entry]:
    positions = list(itertools.product(*map(range, shape)))
    numbered = [name + _suffix(position) for position in positions]
    axes = axes_of(name, shape, annotations)
    ticks = [labels or range(size) for (_, labels), size in zip(axes, shape, strict=True)]
    labelled = [name + _suffix(each) for each in itertools.product(*ticks)]
    if len(set(labelled)) < len(labelled):  # labels with commas can run together
        labelled = numbered
    periods = annotations.periodic
    return [
        Entry(label, name, position, periods.get(plain, periods.get(label, periods.get(name))))
        for label, plain, position in zip(labelled, numbered, positions, strict=True)
    ]


def _suffix(position: Sequence[object]) -> str:
    return f"[{','.join(map(str, position))}]" if position else ""
