"""A target from a batched log density."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable
from typing import Any

from torch import Tensor
from torch.distributions import constraints

from ..core.errors import PMCError, whole_number
from .base import BaseTarget
from .calling.digest import digest
from .calling.failures import excuse_saturation
from .calling.guards import Guard
from .calling.user_function import UserFunction
from .spaces.block import Block, add_where_possible


class Target(BaseTarget):
    """An unnormalised log density, batched: `log_prob` maps `[N, dim]` to `[N]`.

    `log_prob` sees only points in `support`; the Jacobian is added for you. The attribute `dim`
    counts unconstrained coordinates, so for a simplex it is one less than the argument. With
    `names`, results have an entry for each coordinate instead of the single entry "x".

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
    ) -> None:
        super().__init__()
        size = whole_number("dim", dim)
        self._function = UserFunction(log_prob, "The target's log_prob")
        self._block = Block(support, (size,), "the target")
        self.discrete = self._block.discrete
        self.names = None if names is None else _checked_names(names, size)

    @property
    def dim(self) -> int:
        return self._block.size

    def fingerprint(self) -> dict[str, str]:
        parts = {"names": digest(self.names), "support": digest(self._block.support)}
        return super().fingerprint() | parts

    def _prepare(self, chunk_limit: int | None) -> None:
        self._function = copy.copy(self._function)

    def _log_prob(self, x: Tensor) -> Tensor:
        if self._block.is_real:
            return self._function(x, x)
        with Guard(x):
            value, jacobian = self._block.constrain(x)
        log_prob = add_where_possible(jacobian, lambda rows: self._function(value[rows], x[rows]))
        return log_prob if self.discrete else excuse_saturation(log_prob, x)

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        with Guard(x):
            value, _ = self._block.constrain(x)
        if self.names is None:
            return {"x": value.clone()}
        return {name: value[:, column].clone() for column, name in enumerate(self.names)}


def _checked_names(names: Iterable[str], size: int) -> tuple[str, ...]:
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) and name for name in listed) or not (
        len(listed) == len(set(listed)) == size
    ):
        raise PMCError(
            f"names must be {size} different strings, one for each coordinate, not {listed!r:.200}."
        )
    return listed
