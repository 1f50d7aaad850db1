"""A prior given as a transform of the unit cube, as nested samplers take it.

The unconstrained point z is standard normal, and u = Φ(z) is uniform on the cube. So the prior's
density is exact, whatever the transform, and needs no Jacobian of it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...core.errors import PMCError
from ..calling.derived import Arrays, as_arrays, by_name
from ..calling.digest import digest
from ..calling.user_function import Points
from ..description import checked_names
from ..numpy_function import Blackbox, blackbox
from ..spaces.turns import Entry, entries, turns_named
from .prior import Prior

# A quantile function is infinite at 0 and 1, and a transform may pass it 1 - u as well as u.
_ENDS = (2.0**-53, 1 - 2.0**-53)
_NEAR_END = 1e-12
_COARSE_FROM = 7.5  # beyond this |z|, u is within 300 such steps of an end
_COARSE_SHARE = 0.005


@dataclass(frozen=True)
class _Pipeline:
    """The user's two functions, in a form that can be sent to other processes."""

    transform: Callable[[Any], Any]
    likelihood: Callable[[Any], Any]
    vectorized: bool
    names: tuple[str, ...] | None = None

    def log_likelihood(self, u: np.ndarray) -> Any:
        return self.likelihood(self._transformed(u))

    def parameters(self, u: np.ndarray) -> tuple[Any, Arrays]:
        """A log density of zero, with the parameters as its derived values."""
        rows = u.shape[:-1]
        point = self._transformed(u)
        named = by_name(point, "")
        values = as_arrays(named if "" not in named else {"x": point})
        if "" in named:
            if values["x"].shape[: len(rows)] != rows:
                raise PMCError(
                    f"With vectorized=True the transform must return a row for each point, but for"
                    f" shape {list(u.shape)} it returned shape {list(values['x'].shape)}."
                )
            vector = values["x"].reshape(*rows, -1)
            columns = np.moveaxis(vector, -1, 0)
            values = dict(zip(self.names, columns, strict=True)) if self.names else {"x": vector}
        # A fixed parameter is one number, even for a batch.
        return np.zeros(rows), {n: np.full(rows, v) if not v.ndim else v for n, v in values.items()}

    def _transformed(self, u: np.ndarray) -> Any:
        point = self.transform(u)
        return u if point is None else point  # it wrote into its argument


class UnitCube(Prior):
    """`transform` maps the cube `[0, 1]^dim` to what `log_likelihood` takes."""

    def __init__(
        self,
        transform: Callable[[Any], Any],
        log_likelihood: Callable[[Any], Any],
        dim: int,
        names: Iterable[str] | None,
        vectorized: bool,
        pool: Any,
    ) -> None:
        for role, function in (("transform", transform), ("log_likelihood", log_likelihood)):
            if not callable(function):
                raise PMCError(f"{role} must be a function, not {function!r:.80}.")
        self.dim = dim
        self._pipeline = _Pipeline(transform, log_likelihood, vectorized)
        # Off centre, where a symmetric transform would hide its scale.
        self._probe = 0.6 + 0.3 * np.arange(1, dim + 1) / (dim + 1)
        if names is not None:
            self._pipeline = replace(self._pipeline, names=self._checked(names))
        self._example = self._at(self._probe)
        self._values = blackbox(self._pipeline.parameters, vectorized=vectorized, pool=pool)
        self.likelihood: Blackbox = replace(self._values, function=self._pipeline.log_likelihood)

    def scored(self, x: Tensor) -> tuple[Points, Tensor]:
        return _to_cube(x), -0.5 * (x.square().sum(1) + self.dim * math.log(2 * math.pi))

    def values(self, x: Tensor) -> dict[str, Tensor]:
        if not len(x):
            return {name: x.new_empty(0, *value.shape) for name, value in self._example.items()}
        return {n: torch.from_numpy(v).to(x) for n, v in self._values(_to_cube(x))[1].items()}

    def draw(self, count: int) -> Tensor:
        return torch.randn(count, self.dim)

    def fingerprint(self) -> dict[str, str]:
        # Two points, in few enough digits to be the same on any machine.
        other = self._at(1 - self._probe)
        numbers = {
            name: [f"{number:.11g}" for number in (*value.flat, *other[name].flat)]
            for name, value in self._example.items()
        }
        return {"prior transform": digest(numbers)}

    def turns(self, periodic: Sequence[Any]) -> tuple[list[Entry], list[Entry]]:
        """An entry can be periodic if it alone follows one coordinate, and no other coordinate."""
        if not periodic:
            return [], []
        real = torch.distributions.constraints.real
        found = [e for n, v in self._example.items() for e in entries(n, real, v.shape, 0)]
        found = [entry._replace(column=-1) for entry in found]
        ends = np.array([[self._flat(column, end) for end in _ENDS] for column in range(self.dim)])
        moves = ends[:, 0] != ends[:, 1]
        for column in range(self.dim):
            for place in np.flatnonzero(moves[column] & (moves.sum(0) == 1))[:1]:
                near = [self._flat(column, u)[place] for u in (_NEAR_END, 1 - _NEAR_END)]
                low, high = _turn(ends[column, :, place], np.array(near))
                found[place] = found[place]._replace(column=column, low=low, high=high)
        cure = "Make it a transform of one coordinate of the cube alone, onto one turn."
        return turns_named(periodic, found, cure), found

    def doubts(self, x: Tensor) -> list[str]:
        coarse = (
            ((x.abs() > _COARSE_FROM).double().mean(0) >= _COARSE_SHARE).nonzero()[:, 0].tolist()
        )
        return [
            f"The posterior lies so far out in the prior that coordinate {column} of the unit cube"
            " rounds to 0 or 1. Widen that prior, or give it to Posterior as a distribution."
            for column in coarse
        ]

    def _at(self, u: np.ndarray) -> Arrays:
        """The parameters at one point."""
        if not self._pipeline.vectorized:
            return self._pipeline.parameters(u.copy())[1]
        return {
            name: rows[0] for name, rows in self._pipeline.parameters(u[None].copy())[1].items()
        }

    def _flat(self, column: int, position: float) -> np.ndarray:
        u = self._probe.copy()
        u[column] = position
        return np.concatenate([value.ravel() for value in self._at(u).values()])

    def _checked(self, names: Iterable[str]) -> tuple[str, ...]:
        u = self._probe[None] if self._pipeline.vectorized else self._probe
        point = self._pipeline._transformed(u.copy())
        named: Mapping[Any, Any] = by_name(point, "")
        listed = checked_names(
            names, self._at(self._probe)["x"].size if "" in named else len(named)
        )
        if "" not in named and set(listed) != set(named):
            raise PMCError(
                f"The transform names its parameters {list(named)}, not {list(listed)}. Leave"
                " `names` out."
            )
        return listed


def _turn(ends: np.ndarray, near: np.ndarray) -> tuple[float, float]:
    """The bounds of a quantile function, from its values at and near the ends of (0, 1)."""
    width = abs(ends[1] - ends[0])
    if not np.abs(near - ends).max() < 1e-3 * width:  # it is still moving, so it has no bound
        return -math.inf, math.inf
    low, high = sorted(float(f"{end:.15g}") if abs(end) > 1e-15 * width else 0.0 for end in ends)
    return low, high


def _to_cube(z: Tensor) -> Tensor:
    """Φ(z) in float64, by way of erfc, which keeps the lower tail."""
    return (0.5 * torch.erfc(-z.double() / math.sqrt(2))).clamp(*_ENDS)
