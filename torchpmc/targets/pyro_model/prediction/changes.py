"""Matching a data frame or a dict to the arguments of a fitted model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ....core.errors import PMCError, warn
from ....data.keys import nearest
from ..tracing.arguments import Arguments, Path, is_pandas
from .pieces import Piece, as_array


class Changes:
    """What `new` changes. `lengths` are the numbers of rows of the fitted tables.

    Attributes:
        arrays: New values for pieces, as they read them.
        others: New values for any other argument.
        sizes: The new number of rows of each table that changes, by its fitted number.
        columns: The columns of `new`, used or not.
        is_table: Whether `new` is a whole table, so that a column that it lacks is absent.
    """

    def __init__(
        self,
        new: Any,
        given: Arguments,
        pieces: Mapping[Path, Piece],
        parameters: Collection[str],
        lengths: Collection[int],
    ) -> None:
        self._pieces, self._leaves = pieces, given.leaves()
        self.columns: dict[str, Any] = {}
        self.index, self.is_table = None, False
        self._found: dict[Path, Any] = {}
        self._lengths, self._strays = lengths, list[str]()  # strays name no argument
        if isinstance(new, Mapping):
            self._from_dict(new, parameters)
        elif hasattr(new, "columns"):
            self._from_frame(new, ())
        else:
            raise PMCError(
                "`new` must be a data frame, or a dict of the arguments that change, as in"
                f' {{"{next(iter(pieces), ["x"])[-1]}": [...]}}, not {new!r:.60}.'
            )
        found = self._found
        self.others = {path: item for path, item in found.items() if path not in pieces}
        self.arrays = {
            path: pieces[path].read(np.nan if item is None else item)
            for path, item in found.items()
            if path in pieces
        }
        self.sizes = self._sizes()
        size = self.sizes[max(self.sizes)] if self.sizes else max(lengths, default=0)
        others = {str(path[-1]) for path in self.others}
        self.columns = {
            k: v for k, v in self.columns.items() if np.shape(v) == (size,) and k not in others
        }
        for name in self._strays:
            if name not in self.columns:
                raise self._unknown(name)

    def _from_dict(self, new: Mapping[Any, Any], parameters: Collection[str]) -> None:
        for key, item in new.items():
            # An argument of that name, or else an entry or a column of one.
            roots = {p[: p.index(key) + 1] for p in self._leaves if key in p}
            roots = {(key,)} if (key,) in roots or key in parameters else roots
            for root in roots:
                if root in self._leaves or not any(p[: len(root)] == root for p in self._leaves):
                    self._found[root] = item
                elif hasattr(item, "columns"):
                    self._from_frame(item, root)
                elif not isinstance(item, (Mapping, tuple)) and self._is_matrix_for(root, item):
                    own = [path for path in self._pieces if path[:-1] == root]
                    self._found |= dict(zip(own, as_array(item).T, strict=True))
                else:
                    parts = Arguments((), {"": item}, ()).leaves()
                    self._found |= {(*root, *path[1:]): part for path, part in parts.items()}
                    for path in self._found:
                        if len(path) > 1 and path not in self._leaves:
                            raise self._unknown(str(path[-1]))
            if not roots:
                self._strays.append(str(key))
                self.is_table = True
            with suppress(ValueError, TypeError):  # a ragged list is no column
                self.columns[str(key)] = item if is_pandas(item) else np.atleast_1d(as_array(item))
        if self._strays and not self._found:
            raise self._unknown(self._strays[0])

    def _is_matrix_for(self, root: Path, item: Any) -> bool:
        """Whether `item` is one array with the columns of the fitted frame `root`."""
        columns = [path for path in self._pieces if path[:-1] == root]
        return all(isinstance(p[-1], str) for p in columns) and np.shape(item)[1:] == (
            len(columns),
        )

    def _from_frame(self, frame: Any, root: Path) -> None:
        names = list(frame.columns)
        if len(set(names)) < len(names):
            raise PMCError(f"The new table has {max(names, key=names.count)!r} twice. Keep one.")
        inside = {p: piece for p, piece in self._pieces.items() if p[: len(root)] == root}
        by_name = {path: path[-1] for path in inside if path[-1] in names}
        # A column that was passed under another name, as in x=frame["days"].
        origins = {p: getattr(piece.item, "name", None) for p, piece in inside.items()}
        uses = Counter([*origins.values(), *(p[-1] for p in inside if origins[p] != p[-1])])
        renamed = {
            path: name
            for path, name in origins.items()
            if path not in by_name and name in names and uses[name] == 1
        }
        matched = by_name | renamed
        if not matched:
            wanted = ", ".join(repr(piece.name) for piece in inside.values())
            raise PMCError(f"The new table has none of the model's arguments: {wanted:.200}.")
        size = max(
            (len(inside[path].array) for path in matched), key=lambda n: (n in self._lengths, n)
        )
        for path, name in matched.items():
            if len(inside[path].array) == size:
                self._found[path] = frame[name]
        if numeric := [p for p in renamed if p in self._found and not inside[p].coded]:
            pairs = ", ".join(f"{renamed[path]!r} for {path[-1]!r}" for path in numeric)
            warn(
                f"Columns are taken by the names that they had in the fit: {pairs}. If one was"
                " transformed for the fit, do the same here. Naming the columns as the model's"
                " arguments silences this."
            )
        self.columns |= {str(name): frame[name] for name in names}
        self.index, self.is_table = getattr(frame, "index", None), True

    def _sizes(self) -> dict[int, int]:
        sizes = {}
        for size in self._lengths:
            own = {p: a for p, a in self.arrays.items() if len(self._pieces[p].array) == size}
            counts = {self._pieces[p].name: len(a) for p, a in own.items() if a.ndim}
            if len(set(counts.values())) > 1 or 0 in counts.values():
                listed = ", ".join(f"{count} in {name!r}" for name, count in counts.items())
                raise PMCError(f"The new columns must have one length, above 0, not {listed}.")
            if own:
                single = any(self._found[path] is not None for path in own)
                sizes[size] = next(iter(counts.values()), 1 if single else size)
            for path, array in own.items():
                shape = (sizes[size], *self._pieces[path].array.shape[1:])
                if array.ndim and array.shape != shape:
                    raise PMCError(
                        f"{path[-1]!r} must have the shape {list(shape)}, a row like the fitted"
                        f" ones for each prediction, not {list(array.shape)}."
                    )
                self.arrays[path] = np.broadcast_to(array, shape).copy()
        return sizes

    def _unknown(self, name: str) -> PMCError:
        known = dict.fromkeys(str(key) for path in self._leaves for key in path)
        return PMCError(f"The model has no argument {name!r}. {nearest(name, known)}")
