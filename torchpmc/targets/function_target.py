"""What `Target` and `Posterior` share: one function of the user's, and the checks on it."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from ..core.errors import PMCError, warn
from ..core.randomness import seeded
from .base import BaseTarget
from .calling import gradients
from .calling.guards import Meter, run_defaults
from .calling.user_function import UserFunction
from .description import Annotations, Columns
from .spaces.rounding import saturation_doubts
from .spaces.turns import MIRRORED_DRAWS, Entry, periods, seam_doubts

_Self = TypeVar("_Self", bound="FunctionTarget")

_TOLERANCE = 0.01  # in log density: 1% of a weight, and above float32's noise in most likelihoods
_STRETCH = 4.0  # how much farther out than the posterior's draws their companions in a batch lie
_JITTER = 0.1
_VERIFIED_DRAWS = 4
_PRECISION_DRAWS = 16
_PRECISION_TOLERANCE = 0.05  # the root mean square error in log density that float32 may cause
_NOISE_MARGIN = 3.0  # by how much that error must exceed a noisy function's own scatter


@dataclass
class _GradientCheck:
    fault: str | None = None
    uncounted: int = 0


class FunctionTarget(BaseTarget):
    """A target whose density comes from a batched function, which may also give derived values."""

    def __init__(self, function: UserFunction) -> None:
        super().__init__()
        self._function = function
        self._entries: Sequence[Entry] = ()
        self._turns: Sequence[Entry] = ()
        self._gradient: _GradientCheck | None = None

    @property
    def check_reserve(self) -> int:
        verifying = 0 if self._function.is_pointwise else 4 * _VERIFIED_DRAWS
        precision = 0 if self.dtype == torch.float64 else 3 * _PRECISION_DRAWS
        slopes = gradients.most_evaluations(self.dim) * self._function.is_torch
        return verifying + precision + slopes + 2 * MIRRORED_DRAWS * len(self._turns)

    def log_prob_and_grad(self, x: Tensor) -> tuple[Tensor, Tensor] | None:
        bound = self._for_points(x)
        wanted, found = bound._differentiable and not bound.discrete, super().log_prob_and_grad(x)
        if wanted and len(x) and (fault := bound._checked_gradient(x).fault):
            bound._differentiable = False
            warn(fault)
        return found if bound._differentiable else None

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
        # A run counts the check here, whether or not it was resumed after its last gradient.
        check = bound._checked_gradient(x)
        bound.num_check_evaluations += check.uncounted
        check.uncounted = 0
        with torch.no_grad(), run_defaults(x.device, x.dtype):
            found = saturation_doubts(x, bound._spans(), bound._parameters, bound._probe)
        return found + seam_doubts(x, bound._turns, bound._probe) + bound._precision_doubts(x)

    @abstractmethod
    def _place(self) -> None:
        """Take the user's priors or bounds, as they now are, to this copy's device and dtype."""

    @abstractmethod
    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        """`values` without the derived ones."""

    def _spans(self) -> Mapping[str, Columns]:
        return self.columns()

    def _prepare(self, chunk_limit: int | None) -> None:
        self._function, self._gradient = self._function.fresh(), None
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
            lost = missing.nonzero()[0][chunk]
            self.log_prob(x[lost])
            again = store.recall(x[lost])[0]
            for name, column in derived.items():
                column[lost] = again[name]
        return values | {name: torch.from_numpy(column).to(x) for name, column in derived.items()}

    def _checked_gradient(self, x: Tensor) -> _GradientCheck:
        if self._gradient is None:
            self._gradient, before = _GradientCheck(), self.num_check_evaluations
            if self._function.is_torch:
                with Meter.pause(), seeded(0, device=x.device), run_defaults(x.device, x.dtype):
                    self._gradient.fault = self._gradient_fault(x[:1].detach())
            self._gradient.uncounted = self.num_check_evaluations - before
            self.num_check_evaluations = before
        return self._gradient

    def _gradient_fault(self, x: Tensor) -> str | None:
        def log_prob(points: Tensor) -> Tensor:
            self.num_check_evaluations += len(points)
            return self._log_prob(points)

        # `x` is often the origin, where symmetry may hide a missing slope.
        points = torch.cat([x + _JITTER * torch.randn_like(x), x])
        return gradients.fault(
            self._function.role, log_prob, self._probe, points, self._function.weights
        )

    def _mixes_rows(self, x: Tensor) -> bool:
        far = x if self.discrete else x + (_STRETCH - 1) * (x - x.mean(0))
        far = far[(far - x).norm(dim=1).argsort(descending=True)]
        x = x[:_VERIFIED_DRAWS]
        batch = self._probe(torch.cat([x, far[: len(x) - 1], x[:1]]))
        alone = torch.cat([self._probe(point) for point in x.split(1)])
        if not _differ(batch[: len(x)], alone, _TOLERANCE):
            return False
        again = torch.cat([self._probe(point) for point in x.split(1)])
        # Noise is legitimate, unless the rows share it: the batch holds its first point twice.
        return not _differ(alone, again, _TOLERANCE / 10) or not _differ(batch[0], batch[-1], 0.0)

    def _precision_doubts(self, x: Tensor) -> list[str]:
        if x.dtype == torch.float64:
            return []
        x = x[:: max(1, len(x) // _PRECISION_DRAWS)][:_PRECISION_DRAWS]
        narrow = self._probe(x)

        def distance(other: Tensor) -> Tensor:
            return (other - narrow).nan_to_num(1.0, 1.0, 1.0).square().mean().sqrt()

        error = distance(self._probe(x.double()))
        if error < _PRECISION_TOLERANCE or error < _NOISE_MARGIN * distance(self._probe(x)):
            return []
        return [
            f"In float32 the log density is off by about {error:.2g} at the posterior's draws."
            " Run with dtype=torch.float64, or subtract large offsets, such as a time's epoch."
        ]

    def _probe(self, x: Tensor) -> Tensor:
        self.num_check_evaluations += len(x)
        return self.log_prob(x)


def _differ(first: Tensor, second: Tensor, tolerance: float) -> bool:
    rounding = 16 * torch.finfo(first.dtype).eps
    return not torch.allclose(first, second, rtol=rounding, atol=tolerance, equal_nan=True)
