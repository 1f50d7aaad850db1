"""Drawing the effects of groups that the fit has not seen, given those of the fitted ones."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ....core.errors import PMCError
from ....data.column import absent
from ...spaces.supports import is_flat
from ..batching.tape import varies
from ..outputs import draws
from ..outputs.axes import indexed_by
from ..scoring.sites import elementwise
from ..tracing.arguments import Labels, Path
from ..tracing.program import Site
from .pieces import Piece
from .rows import Fitted

_CURE = 'To draw it from its population, use new_groups="draw".'


@dataclass
class Groups:
    """The groups that new values of index arguments add.

    Attributes:
        labels: The labels of every argument, the new ones last.
        counts: The new number of each kind of group, by its fitted number.
        axes, plates: The lengths that sites' axes, and their plates, must grow to.
        named: For messages, the new groups of each argument.
        unusable: For an argument that is no index, the error to raise if its new labels matter.
    """

    labels: Labels
    counts: dict[int, int] = field(default_factory=dict)
    axes: dict[str, dict[int, int]] = field(default_factory=dict)
    plates: dict[str, int] = field(default_factory=dict)
    named: dict[str, list[str]] = field(default_factory=dict)
    unusable: dict[Path, PMCError] = field(default_factory=dict)


def find_groups(fitted: Fitted, arrays: Mapping[Path, np.ndarray], draw: bool) -> Groups:
    """The new groups among `arrays`. Unless they are to be drawn, no effect may need one."""
    known = fitted.joint.program.arguments.labels
    groups = Groups(dict(known))
    codes = {
        path: piece
        for path in arrays
        if (piece := fitted.pieces[path]).name in known or piece.array.dtype.kind in "iu"
    }
    indices = indexed_by(fitted.joint, [piece.name for piece in codes.values()])
    for path, piece in codes.items():
        cells, index = arrays[path][~absent(arrays[path])], indices.get(piece.name)
        if piece.coded or len(piece.labels or ()) > len(known.get(piece.name, ())):
            texts = map(str, cells.tolist()) if piece.coded else piece.labels or ()
            new = [text for text in dict.fromkeys(texts) if text not in set(known[piece.name])]
            if index is None and new:  # the label may not matter, which a gap would show
                cure = "The model has no effect that it could draw for it."
                groups.unusable[path] = _unseen(piece, new[0], known, cure)
                array, count = arrays[path], len(known[piece.name])
                array[np.isin(array.astype(str), new) if piece.coded else array >= count] = np.nan
                continue
            for name, labels in known.items():  # home and away teams share theirs
                if labels == known[piece.name]:
                    groups.labels[name] = tuple(dict.fromkeys([*groups.labels[name], *new]))
            if not piece.coded and new:
                shared = [groups.labels[piece.name].index(text) for text in piece.labels or ()]
                arrays[path][~absent(arrays[path])] = np.array(shared)[cells.astype(int)]
            needed = len(groups.labels[piece.name])
        elif index is not None and len(cells):
            first = int(piece.array.max() == index.size)  # as for a[group - 1]
            if cells.min() < min(first, piece.array.min()):
                raise PMCError(f"{piece.name!r} has the code {cells.min():g}, which is no group's.")
            new = [f"{code:g}" for code in np.unique(cells[cells - first >= index.size])]
            needed = int(cells.max()) + 1 - first
        else:
            continue
        if not new or index is None:
            continue
        if not draw:
            raise _unseen(piece, new[0], known, _CURE)
        groups.named[piece.name] = new
        needed = max(needed, index.size)
        groups.counts[index.size] = max(needed, groups.counts.get(index.size, 0))
        for site, axis, plate in index.axes:
            own = groups.axes.setdefault(site, {})
            own[axis] = max(needed, own.get(axis, 0))
            if plate:
                groups.plates[plate] = max(needed, groups.plates.get(plate, 0))
    return groups


def _unseen(piece: Piece, group: str, known: Labels, cure: str) -> PMCError:
    labels = f" ({', '.join(known[piece.name]):.80})" if piece.name in known else ""
    return PMCError(
        f"{piece.name!r} has {group!r}, which is not one of the fitted groups{labels}. {cure}"
    )


class Resizing(Messenger):
    """Gives plates other sizes than the model does."""

    def __init__(self, sizes: Mapping[str, int]) -> None:
        super().__init__()
        self._sizes = sizes

    def _pyro_sample(self, msg: Any) -> None:
        if site_is_subsample(msg) and msg["name"] in self._sizes:
            msg["value"] = torch.arange(max(msg["fn"].size, self._sizes[msg["name"]]))


def extended(
    site: Site,
    known: Tensor,
    used: Tensor | None,
    lengths: Mapping[int, int],
    may_grow: Collection[int] | None,
    point: Tensor,
) -> Tensor:
    """`known`, with draws from the site's prior for its further entries and those not `used`.

    Its axes grow as the site's have, and to `lengths`; but only those that `may_grow`, if given.
    """
    shape = [max(size, lengths.get(axis, 0)) for axis, size in enumerate(site.shape)]
    if shape == list(known.shape) and used is None:
        return known.clone()
    grown = [
        a for a, pair in enumerate(zip(shape, known.shape, strict=False)) if len(set(pair)) > 1
    ]
    if len(shape) != known.dim() or any(
        shape[axis] < known.shape[axis] or (may_grow is not None and axis not in may_grow)
        for axis in grown
    ):
        raise PMCError(
            f"The new arguments change the shape of the latent site {site.name!r} from"
            f" {list(known.shape)} to {shape}. Give the model its number of groups as an argument."
            ' For further groups, use new_groups="draw".'
        )
    fn = elementwise(site)[0].fn
    if grown and (is_flat(site.fn) or max(grown) >= len(fn.batch_shape)):
        kind = "improper prior" if is_flat(site.fn) else f"joint {type(fn).__name__} prior"
        raise PMCError(
            f"Site {site.name!r} has no population to draw further entries from, as its entries"
            f" have one {kind}. Fit again with them included, and their outcomes masked."
        )

    def draw(axes: list[int]) -> Tensor:
        """Where the model has fixed its size, entries that share one prior are drawn again."""
        if not axes:
            return draws.sample(site.fn, point)
        axis, count = axes[0], -(-shape[axes[0]] // site.shape[axes[0]])
        return torch.cat([draw(axes[1:]) for _ in range(count)], axis).narrow(axis, 0, shape[axis])

    repeated = [axis for axis in grown if site.shape[axis] < shape[axis]]
    for axis in repeated if not varies(point) else ():
        terms = fn.log_prob(draws.sample(site.fn, point).narrow(axis, 0, 1).expand(site.shape))
        if not terms.allclose(terms.narrow(axis, 0, 1).expand_as(terms)):
            raise PMCError(f"the prior of {site.name!r} differs from group to group")
    kept = torch.ones(known.shape, dtype=torch.bool)
    if used is not None:
        kept = kept & used[(..., *[None] * (known.dim() - used.dim()))]
    padding = [
        n for axis in reversed(range(known.dim())) for n in (0, shape[axis] - known.shape[axis])
    ]
    pad = torch.nn.functional.pad
    return torch.where(pad(kept, padding), pad(known, padding), draw(repeated).to(known.dtype))
