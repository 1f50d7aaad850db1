"""A target from a prior and a likelihood."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import PMCError
from .base import BaseTarget
from .calling.digest import digest
from .calling.failures import excuse_saturation
from .calling.guards import Guard, validation
from .calling.user_function import Points, UserFunction
from .description import Columns
from .spaces.block import Block, add_where_possible, by_row
from .spaces.supports import is_flat, prior_support
from .spaces.validity import inside_support


class Posterior(BaseTarget):
    """The product of a `torch.distributions` prior and a batched likelihood.

    `log_likelihood` gets `[N, *shape]` for a prior whose draws have that shape (`[N, 1]` for a
    scalar prior) and returns `[N]`. If `prior` is a dict of independent priors, it gets a dict of
    `[N, *shape]` under the same names. It is not asked about points that the prior rules out.

    >>> from torch.distributions import Beta
    >>> Posterior({"p": Beta(2.0, 3.0)}, lambda v: 7 * v["p"].log() + 3 * (-v["p"]).log1p()).dim
    1
    """

    def __init__(
        self, prior: Distribution | Mapping[str, Distribution], log_likelihood: Callable[[Any], Any]
    ) -> None:
        super().__init__()
        self._named = isinstance(prior, Mapping)
        self._priors = dict(prior) if isinstance(prior, Mapping) else {"x": prior}
        if not self._priors or not all(
            isinstance(name, str) and isinstance(part, Distribution)
            for name, part in self._priors.items()
        ):
            raise PMCError(
                "prior must be a torch.distributions object, or a dict of them by name, not"
                f" {prior!r:.80}."
            )
        self._blocks = {name: self._block(name, part) for name, part in self._priors.items()}
        kinds = {block.discrete for block in self._blocks.values()}
        if len(kinds) > 1:
            raise PMCError(
                "The priors mix discrete and continuous parameters, which one kernel cannot move."
                " Write the model in Pyro: PyroTarget sums finite discrete parameters out."
            )
        self.discrete = kinds.pop()
        scalar = not self._named and self.dim == 1
        self._likelihood = UserFunction(log_likelihood, "log_likelihood", column_ok=scalar)

    @property
    def dim(self) -> int:
        return sum(block.size for block in self._blocks.values())

    @property
    def improper_priors(self) -> tuple[str, ...]:
        return tuple(name for name, prior in self._priors.items() if is_flat(prior))

    def columns(self) -> dict[str, Columns]:
        found, start = {}, 0
        for name, block in self._blocks.items():
            found[name] = Columns(slice(start, start + block.size), not block.is_real)
            start += block.size
        return found

    def fingerprint(self) -> dict[str, str]:
        priors = {f"prior of {name!r}": digest(prior) for name, prior in self._priors.items()}
        return super().fingerprint() | priors

    def _block(self, name: str, prior: Distribution) -> Block:
        shape = (*prior.batch_shape, *prior.event_shape)
        role = f"the prior of {name!r}" if self._named else "the prior"
        try:
            support = prior_support(prior)
        except NotImplementedError:
            raise PMCError(f"Give the class of {role} a `support` attribute.") from None
        return Block(support, shape if shape or self._named else (1,), role)

    def _prepare(self, chunk_limit: int | None) -> None:
        self._likelihood = copy.copy(self._likelihood)

    def _log_prob(self, x: Tensor) -> Tensor:
        def log_likelihood(rows: Any) -> Tensor:
            chosen = {name: value[rows] for name, value in values.items()}
            points: Points = chosen if self._named else chosen["x"]
            return self._likelihood(points, x[rows])

        values, base = self._scored(x)
        log_prob = add_where_possible(base, log_likelihood)
        plain = self.discrete or all(block.is_real for block in self._blocks.values())
        return log_prob if plain else excuse_saturation(log_prob, x)

    def _log_prior(self, x: Tensor) -> Tensor:
        return self._scored(x)[1]

    def _scored(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        def log_prior(rows: Any) -> Tensor:
            with _priors_following(x):
                terms = [_log_density(self._priors[n], v[rows]) for n, v in values.items()]
            return torch.stack(terms).sum(0).to(x)

        values, jacobian = self._constrain(x)
        base = add_where_possible(jacobian, log_prior)
        return values, base.masked_fill(base == math.inf, math.nan)

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        return {name: value.clone() for name, value in self._constrain(x)[0].items()}

    def _draw_prior(self, n: int) -> Tensor:
        parts = []
        with _priors_following(torch.empty(0)):
            for name, block in self._blocks.items():
                try:
                    draws = self._priors[name].sample(torch.Size([n])).reshape(n, *block.shape)
                    parts.append(block.unconstrain(draws))
                except NotImplementedError:
                    parts.append(4 * torch.rand(n, block.size) - 2)
        return torch.cat([part.to(self.device, self.dtype) for part in parts], 1)

    def _constrain(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        values, total = {}, x.new_zeros(len(x))
        pieces = x.split([block.size for block in self._blocks.values()], 1)
        with Guard(x):
            for (name, block), piece in zip(self._blocks.items(), pieces, strict=True):
                values[name], jacobian = block.constrain(piece)
                total = total + jacobian
        return values, total


@contextmanager
def _priors_following(like: Tensor) -> Iterator[None]:
    """Priors keep their own dtype and validation flag, so both are overridden while they run."""
    with validation(False), Guard(like, checks=[]):
        yield


def _log_density(prior: Distribution, value: Tensor) -> Tensor:
    log_prob = prior.log_prob(value)
    inside = inside_support(prior, value, declared=False)
    return by_row(log_prob if inside is None else log_prob.where(inside, -math.inf)).sum(1)
