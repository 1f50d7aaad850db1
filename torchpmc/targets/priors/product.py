"""A prior made of independent distributions and fixed values."""

from __future__ import annotations

import copy
import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from ...core.densities import is_circular, unwrapped
from ...core.errors import PMCError
from ..calling.digest import digest
from ..calling.user_function import Points
from ..description import Columns
from ..spaces.turns import Entry, entries, turns_named
from .factor import Factor
from .from_scipy import from_scipy
from .prior import Prior


class Product(Prior):
    """One distribution, called "x", or a dict of distributions and fixed values."""

    def __init__(self, prior: Any) -> None:
        self._named = isinstance(prior, Mapping)
        given = dict(prior) if self._named else {"x": prior}
        if not given or not all(isinstance(name, str) for name in given):
            raise PMCError(f"prior must be a distribution or a dict by name, not {prior!r:.80}.")
        self._order = tuple(given)
        self._fixed: dict[str, Tensor] = {}
        self._factors: dict[str, Factor] = {}
        for name, part in given.items():
            role = f"the prior of {name!r}" if self._named else "the prior"
            if (value := _fixed_value(part, role)) is not None:
                self._fixed[name] = value
            else:
                self._factors[name] = Factor(_distribution(part, role), role, not self._named)
        factors = self._factors.values()
        if not factors:
            raise PMCError("Every parameter is fixed. Give at least one a distribution as prior.")
        kinds = {factor.block.discrete for factor in factors}
        if len(kinds) > 1:
            raise PMCError(
                "The priors mix discrete and continuous parameters, which one kernel cannot move."
                " Use Posterior.from_unit_cube with each prior's ppf, or write the model in Pyro,"
                " where finite discrete parameters are summed out."
            )
        self.discrete = kinds.pop()
        self.dim = sum(factor.block.size for factor in factors)
        self.is_scalar = not self._named and self.dim == 1
        self.improper = tuple(name for name, factor in self._factors.items() if factor.improper)
        self.draws_exactly = not self.improper and all(factor.can_draw for factor in factors)

    def on(self, like: Tensor) -> Product:
        twin = copy.copy(self)
        twin._factors = {name: factor.on(like) for name, factor in self._factors.items()}
        twin._fixed = {name: value.to(like) for name, value in self._fixed.items()}
        return twin

    def columns(self) -> dict[str, Columns]:
        found, start = {}, 0
        for name, factor in self._factors.items():
            found[name] = Columns(slice(start, start + factor.block.size), not factor.block.is_real)
            start += factor.block.size
        return found

    def scored(self, x: Tensor) -> tuple[Points, Tensor]:
        values, total = {}, x.new_zeros(len(x))
        for name, factor, free in self._pieces(x):
            values[name], term = factor.scored(free)
            total = total + term
        points = self._with_fixed(values, len(x)) if self._named else values["x"]
        return points, total.masked_fill(total == math.inf, math.nan)

    def values(self, x: Tensor) -> dict[str, Tensor]:
        values = {name: factor.block.constrain(free)[0] for name, factor, free in self._pieces(x)}
        return {name: value.clone() for name, value in self._with_fixed(values, len(x)).items()}

    def draw(self, count: int) -> Tensor:
        return torch.cat([factor.draw(count) for factor in self._factors.values()], 1)

    def fingerprint(self) -> dict[str, str]:
        parts = self._fixed | {name: factor.identity for name, factor in self._factors.items()}
        return {f"prior of {name!r}": digest(parts[name]) for name in self._order}

    def turns(self, periodic: Sequence[Any]) -> tuple[list[Entry], list[Entry]]:
        circular = [name for name, factor in self._factors.items() if is_circular(factor.given)]
        if not periodic and not circular:
            return [], []
        found: list[Entry] = []
        for name, (span, _) in self.columns().items():
            block = self._factors[name].block
            if block.size == math.prod(block.shape):
                found += entries(name, block.support, block.shape, span.start)
        labels = [e.label for e in found if e.name in circular and math.isfinite(e.high - e.low)]
        cure = "Give it a prior on one turn, such as Uniform(0, 2 * math.pi)."
        return turns_named([*periodic, *labels], found, cure), found

    def doubts(self, x: Tensor) -> list[str]:
        return [
            f"The prior of {name!r} holds float32 numbers, whose rounding is not small beside its"
            " width. Build it from float64 tensors or from scipy.stats, as torch rounds plain"
            " numbers to float32, or subtract a large offset such as a time's epoch."
            for name, factor, free in self._pieces(x)
            if factor.is_too_coarse(free)
        ]

    def _pieces(self, x: Tensor) -> list[tuple[str, Factor, Tensor]]:
        pieces = x.split([factor.block.size for factor in self._factors.values()], 1)
        return [(*item, piece) for item, piece in zip(self._factors.items(), pieces, strict=True)]

    def _with_fixed(self, values: dict[str, Tensor], count: int) -> dict[str, Tensor]:
        values = values | {n: value.expand(count, *value.shape) for n, value in self._fixed.items()}
        return {name: values[name] for name in self._order}


def _fixed_value(part: Any, role: str) -> Tensor | None:
    if isinstance(part, Distribution) and type(unwrapped(part)).__name__ == "Delta":
        part = unwrapped(part).v.expand(part.batch_shape + part.event_shape)
    if not isinstance(part, (numbers.Real, np.ndarray, Tensor)):
        return None
    if isinstance(part, np.ndarray) and part.dtype.kind not in "fiub":
        return None
    value = torch.as_tensor(part, dtype=torch.float64, device="cpu").detach()
    if value.isnan().any():
        raise PMCError(f"A number as {role} fixes the parameter, so it cannot be NaN.")
    return value


def _distribution(part: Any, role: str) -> Distribution:
    distribution = part if isinstance(part, Distribution) else from_scipy(part, role)
    if distribution is None:
        hint = ""
        if isinstance(part, (tuple, list)):
            hint = " For a range use Uniform(low, high), and for several parameters a dict."
        elif callable(part):
            hint = " For a transform of the unit cube, use Posterior.from_unit_cube."
        raise PMCError(
            f"{role[0].upper()}{role[1:]} must be a distribution from torch, Pyro or scipy.stats,"
            f" or a number that fixes the parameter, not {part!r:.80}.{hint}"
        )
    return distribution
