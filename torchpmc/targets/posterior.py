"""A target from a prior and a likelihood."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ..core.errors import whole_number
from .calling.failures import excuse_saturation
from .calling.guards import run_defaults
from .calling.user_function import UserFunction, chosen
from .description import Columns
from .function_target import FunctionTarget
from .priors.prior import Prior
from .priors.product import Product
from .priors.unit_cube import UnitCube
from .spaces.block import add_where_possible
from .spaces.turns import listed


class Posterior(FunctionTarget):
    """The product of a prior and a batched likelihood.

    A prior is a distribution from torch, Pyro or `scipy.stats`. `log_likelihood` gets
    `[N, *shape]` for a prior whose draws have that shape (`[N, 1]` for a scalar prior) and returns
    `[N]`, or `([N], derived values)`. If `prior` is a dict of independent priors, it gets a dict of
    `[N, *shape]` under the same names; a number or a `Delta` there fixes its parameter. It is not
    asked about points that the prior rules out. `periodic` names the parameters whose priors span
    one turn.

    >>> from torch.distributions import Beta
    >>> Posterior({"p": Beta(2.0, 3.0)}, lambda v: 7 * v["p"].log() + 3 * (-v["p"]).log1p()).dim
    1
    """

    def __init__(
        self,
        prior: Any,
        log_likelihood: Callable[[Any], Any],
        *,
        periodic: Iterable[str | int] | None = None,
    ) -> None:
        self._given = self._prior = prior if isinstance(prior, Prior) else Product(prior)
        super().__init__(UserFunction(log_likelihood, "log_likelihood", self._prior.is_scalar))
        self.discrete = self._prior.discrete
        self._turns, self._entries = self._prior.turns(listed(periodic))
        self._may_saturate = not self.discrete and any(
            constrained for _, constrained in self.columns().values()
        )

    @classmethod
    def from_unit_cube(
        cls,
        transform: Callable[[Any], Any],
        log_likelihood: Callable[[Any], Any],
        dim: int,
        names: Iterable[str] | None = None,
        *,
        periodic: Iterable[str | int] | None = None,
        vectorized: bool = False,
        pool: Any = None,
    ) -> Posterior:
        """A posterior from the two NumPy functions that dynesty, nautilus and UltraNest take.

        Args:
            transform: From a point `[dim]` of the unit cube to the parameters: an array or a dict.
                It may write into its argument.
            log_likelihood: From what `transform` gives to a number, or `(number, derived values)`.
            dim: The dimension of the cube.
            names: One for each entry of the transform's array, which is otherwise called "x".
            periodic: Parameters by name, or coordinates of the cube by index.
            vectorized: Whether both functions take a batch, with a row for each point.
            pool: An executor, or any pool with `map`, to share the points out over.

        >>> Posterior.from_unit_cube(lambda u: 10 * u - 5, lambda p: -p @ p, 2, ["a", "b"]).dim
        2
        """
        size = whole_number("dim", dim)
        cube = UnitCube(transform, log_likelihood, size, names, vectorized, pool)
        return cls(cube, cube.likelihood, periodic=periodic)

    @property
    def dim(self) -> int:
        return self._prior.dim

    @property
    def improper_priors(self) -> tuple[str, ...]:
        return self._prior.improper

    def columns(self) -> dict[str, Columns]:
        return self._prior.columns()

    def fingerprint(self) -> dict[str, str]:
        return super().fingerprint() | self._given.fingerprint()

    def doubts(self, x: Tensor) -> list[str]:
        bound = self._for_points(x)
        with torch.no_grad(), run_defaults(x.device, x.dtype):
            coarse = [] if self.discrete else bound._prior.doubts(x)
        return coarse + super().doubts(x)

    def _place(self) -> None:
        self._prior = self._given.on(torch.empty(0))

    def _log_prob(self, x: Tensor) -> Tensor:
        points, log_prior = self._prior.scored(x)
        log_prob = add_where_possible(
            log_prior, lambda rows: self._function(chosen(points, rows), x[rows])
        )
        return excuse_saturation(log_prob, x) if self._may_saturate else log_prob

    def _log_prior(self, x: Tensor) -> Tensor | None:
        return self._prior.scored(x)[1] if self._prior.draws_exactly else None

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        return self._prior.values(x)

    def _draw_prior(self, n: int) -> Tensor:
        return self._prior.draw(n)
