"""What `Target` and `Posterior` share: one function of the user's, and the checks on it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..core.errors import PMCError, warn
from ..core.randomness import seeded
from .base import BaseTarget
from .calling.guards import run_defaults
from .calling.user_function import UserFunction
from .description import Annotations, Columns
from .numpy_function import Blackbox
from .spaces.rounding import saturation_doubts
from .spaces.turns import Entry, periods, seam_doubts

_Self = TypeVar("_Self", bound="FunctionTarget")

_TOLERANCE = 0.01  # in log density: 1% of a weight, and above float32's noise in most likelihoods
_STRETCH = 4.0  # how much farther out than the posterior's draws their companions in a batch lie
_PRECISION_DRAWS = 32
_PRECISION_TOLERANCE = 0.05  # the root mean square error in log density that float32 may cause


class FunctionTarget(BaseTarget):
    """A target whose density comes from a batched function, which may also give derived values."""

    def __init__(self, function: UserFunction) -> None:
        super().__init__()
        self._function = function
        self._entries: Sequence[Entry] = ()
        self._turns: Sequence[Entry] = ()
        self._cost: int | None = None

    @property
    def cost(self) -> int:
        """The numbers that torch computes for one more point. NumPy's work cannot be seen."""
        bound = self._bound()
        if bound._cost is None:
            bound._cost = max(super().cost, bound._metered_cost())
        return bound._cost

    def annotations(self) -> Annotations:
        return Annotations(periodic=periods(self._turns, self._entries))

    def verify(self, x: Tensor) -> bool:
        """Check that a point's density does not depend on the other points of its batch."""
        bound = self._for_points(x)
        if bound._function.is_pointwise or not len(x) or not bound._mixes_rows(x):
            return True
        bound._function.row_by_row = True
        warn(
            f"{bound._function.role} gives a point another value alone than in a batch, so it is"
            " now given one point at a time, which is slow. Look for a sum, mean or maximum with"
            " no dimension, an `if` or `try` on the whole batch, or noise that all rows share."
        )
        return False

    def doubts(self, x: Tensor) -> list[str]:
        bound = self._for_points(x)
        if bound.discrete or not len(x):
            return []
        with torch.no_grad(), run_defaults(x.device, x.dtype):
            found = saturation_doubts(x, bound._spans(), bound._parameters, bound.log_prob)
        return found + seam_doubts(x, bound._turns, bound.log_prob) + bound._precision_doubts(x)

    @abstractmethod
    def _place(self) -> None:
        """Take the user's priors or bounds, as they now are, to this copy's device and dtype."""

    @abstractmethod
    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        """`values` without the derived ones."""

    def _spans(self) -> Mapping[str, Columns]:
        return self.columns()

    def _prepare(self, chunk_limit: int | None) -> None:
        self._function, self._cost = self._function.fresh(), None
        self._place()

    def _bound(self: _Self, like: Tensor | None = None) -> _Self:
        bound = super()._bound(like)
        if self._settings is None:  # outside a run, the user may have changed data since last time
            bound._function.derived.forget()
            with torch.no_grad(), run_defaults(bound.device, bound.dtype):
                bound._place()
        return bound

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        values, store = self._parameters(x), self._function.derived
        for rows in (x[:1], x[1:]):
            if not store.settled and len(rows):
                self.log_prob(rows)
        if not store.shapes:
            return values
        if clashes := sorted(store.shapes.keys() & values.keys()):
            raise PMCError(f"The derived value {clashes[0]!r} has a parameter's name. Rename it.")
        derived, missing = store.recall(x)
        for chunk in self._chunks(int(missing.sum())):
            rows = missing.nonzero()[0][chunk]
            self.log_prob(x[rows])
            again = store.recall(x[rows])[0]
            for name, column in derived.items():
                column[rows] = again[name]
        return values | {name: torch.from_numpy(column).to(x) for name, column in derived.items()}

    def _mixes_rows(self, x: Tensor) -> bool:
        far = x if self.discrete else x + (_STRETCH - 1) * (x - x.mean(0))
        batch = torch.cat([x, far, x])
        (first, _, twin), (second, _, _) = (self.log_prob(batch).chunk(3) for _ in range(2))
        if _differ(first, second):  # noise is legitimate, unless the rows share it
            return not _differ(first, twin, 0.0)
        return _differ(first, torch.cat([self.log_prob(point) for point in x.split(1)]))

    def _precision_doubts(self, x: Tensor) -> list[str]:
        if x.dtype == torch.float64:
            return []
        x = x[:: max(1, len(x) // _PRECISION_DRAWS)]
        narrow, wide = self.log_prob(x), self.log_prob(x.double())
        error, noise = (
            (other - narrow).nan_to_num(1.0, 1.0, 1.0).square().mean().sqrt()
            for other in (wide, self.log_prob(x))
        )
        if error < _PRECISION_TOLERANCE + 2 * noise:
            return []
        return [
            f"In float32 the log density is off by about {error:.2g} at the posterior's draws."
            " Run with dtype=torch.float64, or subtract large offsets, such as a time's epoch."
        ]

    def _metered_cost(self) -> int:
        if isinstance(self._function.function, Blackbox):
            return 0
        counts = []
        # A failure here is the run's to report, at a point that matters.
        with suppress(Exception), seeded(0, device=self.device):
            for size in (2, 2, 3):  # the first call may do work that is done only once
                x = torch.zeros(size, self.dim, device=self.device, dtype=self.dtype)
                with _Counter() as counter:
                    self.log_prob(x)
                counts.append(counter.elements)
            return counts[2] - counts[1]
        return 0


class _Counter(TorchFunctionMode):
    elements = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not result._is_view():
            self.elements += result.numel()
        return result


def _differ(first: Tensor, second: Tensor, tolerance: float = _TOLERANCE) -> bool:
    rounding = 16 * torch.finfo(first.dtype).eps
    return not torch.allclose(first, second, rtol=rounding, atol=tolerance, equal_nan=True)
