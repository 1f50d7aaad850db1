"""One parameter's prior, on its own unconstrained coordinates."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...core.copies import moved, rebuilt
from ...core.densities import draws_amiss, log_density, masks, unwrapped
from ...core.errors import PMCError
from ..calling.guards import validation
from ..calling.leniency import Leniency
from ..spaces.block import Block, add_where_possible, by_row
from ..spaces.large_shapes import accurate
from ..spaces.rounding import half_a_step
from ..spaces.sparse import free_draws, free_log_prob, has_free_form, is_moved
from ..spaces.supports import bijection, is_flat, prior_support
from .from_scipy import ScipyDistribution

_T = TypeVar("_T")

_COARSE = 0.02  # the mean change in log density that a parameter's rounding may cause
_FALLBACK_REACH = 2.0  # a prior that cannot draw starts in (-2, 2), as in Stan


class Factor:
    """A distribution. With `as_vector`, a scalar one has draws of shape `[1]`."""

    def __init__(self, distribution: Distribution, role: str, as_vector: bool) -> None:
        self.identity = distribution
        """What a fingerprint reads."""
        if isinstance(distribution, ScipyDistribution):
            distribution = distribution.shifted_form() or distribution
        self.given = self._placed = distribution
        shape = (*distribution.batch_shape, *distribution.event_shape)
        try:
            support = prior_support(distribution)
        except NotImplementedError:
            raise PMCError(f"Give the class of {role} a `support` attribute.") from None
        self.block = Block(support, (1,) if as_vector and not shape else shape, role)
        self.improper = is_flat(distribution) or any(
            isinstance(mask, Tensor) and not mask.all() for mask in masks(distribution)
        )
        # A masked entry still needs its Jacobian, which the free form leaves out.
        self._is_free = has_free_form(distribution) and not self.improper
        self._leniency = Leniency()

    @property
    def can_draw(self) -> bool:
        """Whether the class has a way to sample, and that follows its density."""
        family: Any = type(unwrapped(self.given))
        samples = (family.sample, family.rsample) != (Distribution.sample, Distribution.rsample)
        return samples and not draws_amiss(self.given)

    def on(self, like: Tensor) -> Factor:
        """A copy for the device and dtype of `like`."""
        twin = copy.copy(self)
        twin._placed, twin._leniency = moved(self.given, like), Leniency()
        twin.block = self.block.on(like)
        twin.block.support = moved(prior_support(twin._placed), like)
        return twin

    def scored(self, free: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the log density of `free [N, size]`."""
        value, jacobian = self.block.constrain(free)
        if self._is_free:
            return value, by_row(free_log_prob(self._placed, self.block.free(free))).sum(1)
        if self.block.is_real:
            return value, self._log_density(self._placed, value)
        return value, add_where_possible(
            jacobian, lambda rows: self._log_density(self._placed, value[rows])
        )

    def draw(self, count: int) -> Tensor:
        """Unconstrained draws `[count, size]`."""
        like = torch.empty(0)
        if (free := free_draws(self._placed, count)) is not None:
            return free.reshape(count, self.block.size)
        try:
            draws = self._run(lambda: self._placed.sample(torch.Size([count])), like)
        except NotImplementedError:
            return _FALLBACK_REACH * (2 * torch.rand(count, self.block.size) - 1)
        return self.block.unconstrain(draws.to(like).reshape(count, *self.block.shape))

    def is_too_coarse(self, free: Tensor) -> bool:
        """Whether the rounding of a float32 parameter could matter at these posterior draws."""
        if is_moved(unwrapped(self.given)):
            return self._moves_when_nudged(self.block.free(free).double())
        value = self.block.constrain(free)[0].double()
        plain = self._log_density(moved(self.given, value), value)
        for nudged in _nudged(self.given):
            change = (self._log_density(moved(nudged, value), value) - plain)[plain.isfinite()]
            if change.abs().nan_to_num(1.0).clamp(max=1).mean() > _COARSE:
                return True
        return False

    def _moves_when_nudged(self, free: Tensor) -> bool:
        """Beside a pole any shift changes the density, so compare where the draws would lie."""
        priors = [moved(each, free) for each in (self.given, *_nudged(self.given))]
        value, *others = (bijection(prior_support(prior))(free) for prior in priors)
        return any(((o - value).abs().mean(0) > _COARSE * value.std(0)).any() for o in others)

    def _log_density(self, distribution: Distribution, value: Tensor) -> Tensor:
        terms = self._run(lambda: log_density(accurate(distribution), value), value)
        return by_row(terms).sum(1).to(value)

    def _run(self, work: Callable[[], _T], like: Tensor) -> _T:
        with validation(False):
            return self._leniency.run(work, like.device)


def _nudged(distribution: Distribution) -> Iterator[Distribution]:
    """Copies with one float32 tensor moved, either way, by the most that rounding moves it."""
    narrow: list[Tensor] = []

    def note(item: Any) -> Any:
        if isinstance(item, Tensor) and item.dtype == torch.float32:
            narrow.append(item)
        return item

    rebuilt(distribution, note, bounds=True)
    for tensor in narrow:
        half_step = half_a_step(tensor)
        for other in (tensor + half_step, tensor - half_step):
            yield rebuilt(distribution, _replacing(tensor, other), bounds=True)


def _replacing(old: Tensor, new: Tensor) -> Callable[[Any], Any]:
    return lambda item: new if item is old else item
