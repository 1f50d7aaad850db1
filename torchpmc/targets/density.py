"""A target from a batched log density."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ..core.errors import PMCError, whole_number
from .calling.digest import digest
from .calling.failures import excuse_saturation
from .calling.user_function import UserFunction
from .description import Columns, checked_names
from .function_target import FunctionTarget
from .spaces.block import Block, add_where_possible
from .spaces.turns import Entry, entries, listed, turns_named

_CURE = "Bound it in `support`, or give its turn, as in periodic={'phase': (0, 2 * math.pi)}."


class Target(FunctionTarget):
    """An unnormalised log density, batched: `log_prob` maps `[N, dim]` to `[N]`.

    `log_prob` sees only points in `support`; the Jacobian is added for you. It may return
    `(log densities, derived values)`. The attribute `dim` counts unconstrained coordinates, so for
    a simplex it is one less than the argument. With `names`, results have an entry for each
    coordinate instead of the single entry "x". `periodic` lists the coordinates, by name or index,
    whose bounds are the ends of one turn; as a dict it gives those ends itself.

    >>> Target(lambda x: x.log().sum(-1), 3, support=constraints.simplex).dim
    2
    """

    def __init__(
        self,
        log_prob: Callable[[Tensor], Any],
        dim: int,
        *,
        support: constraints.Constraint = constraints.real,
        names: Iterable[str] | None = None,
        periodic: Iterable[str | int] | Mapping[Any, tuple[float, float]] | None = None,
    ) -> None:
        size = whole_number("dim", dim)
        super().__init__(UserFunction(log_prob, "The target's log_prob"))
        self.names = None if names is None else checked_names(names, size)
        self._given = Block(support, (size,), "the target")
        if isinstance(periodic, Mapping):
            self._given = Block(self._with_turns(periodic), (size,), "the target")
        if wanted := listed(periodic):
            self._entries = self._listed_entries()
            self._turns = turns_named(wanted, self._entries, _CURE)
        self._block = self._given
        self.discrete = self._block.discrete

    @property
    def dim(self) -> int:
        return self._block.size

    def fingerprint(self) -> dict[str, str]:
        parts = {"names": digest(self.names), "support": digest(self._given.support)}
        return super().fingerprint() | parts

    def _place(self) -> None:
        self._block = self._given.on(torch.empty(0))

    def _log_prob(self, x: Tensor) -> Tensor:
        if self._block.is_real:
            return self._function(x, x)
        value, jacobian = self._block.constrain(x)
        log_prob = add_where_possible(jacobian, lambda rows: self._function(value[rows], x[rows]))
        return log_prob if self.discrete else excuse_saturation(log_prob, x)

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        value, _ = self._block.constrain(x)
        if self.names is None:
            return {"x": value.clone()}
        return {name: value[:, column].clone() for column, name in enumerate(self.names)}

    def _spans(self) -> dict[str, Columns]:
        names, constrained = self.names or ("x",), not self._block.is_real
        if len(names) == 1:
            return {names[0]: Columns(slice(0, self.dim), constrained)}
        return {names[i]: Columns(slice(i, i + 1), constrained) for i in range(self.dim)}

    def _listed_entries(self) -> list[Entry]:
        found = entries("x", self._given.support, self._given.shape, 0)
        if self.names is None:
            return found
        return [e._replace(name=n, label=n) for e, n in zip(found, self.names, strict=True)]

    def _with_turns(self, periodic: Mapping[Any, Any]) -> constraints.Constraint:
        """The reals, with the periodic coordinates kept to their turns."""
        if not self._given.is_real:
            raise PMCError(
                "periodic gives the ends of turns, and so does `support`. Put all the bounds in"
                " `support`, and give periodic as a list."
            )
        unbounded = self._listed_entries()
        parts: list[constraints.Constraint] = [constraints.real] * len(unbounded)
        for wanted, ends in periodic.items():
            try:
                low, high = map(float, ends)
            except (TypeError, ValueError):
                low = high = math.nan
            if not -math.inf < low < high < math.inf:
                raise PMCError(f"The turn of {wanted!r} must be (low, high), not {ends!r:.80}.")
            bounded = [entry._replace(low=low, high=high) for entry in unbounded]
            for turn in turns_named([wanted], bounded, _CURE):
                parts[turn.column] = constraints.interval(low, high)
        return constraints.cat(parts, dim=-1)
