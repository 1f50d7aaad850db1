"""A model's log joint density as a function of unconstrained points."""

from __future__ import annotations

import math
from functools import partial

import torch
from torch import Tensor

from ..failures import NoGradient, is_numerical
from .enumeration import Parallel, Sequential
from .layout import Latent, comes_and_goes
from .program import Chooser, Kind, Program, Site, Sites
from .scoring import site_value


class Joint:
    """A program, its layout, and the way of running it that start-up settled on."""

    def __init__(
        self, program: Program, latents: dict[str, Latent], example: Tensor, sites: Sites
    ) -> None:
        self.program = program
        self.latents = latents
        self.example = example
        """A point at which the model runs to its end, giving `sites`."""
        self.dim = len(example)
        self.kinds = {name: site.kind for name, site in sites.items()}
        self.deterministic_sizes = {
            name: site_value(sites[name]).numel() for name in self.named(Kind.DETERMINISTIC)
        }
        self.enumeration: Sequential | Parallel = Sequential()
        self.batched = False
        self.differentiable = True
        self.chunk_size = 64

    def named(self, *kinds: Kind) -> list[str]:
        """The sites of these kinds, in the model's order."""
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density `[N]` of one chunk."""
        if x.requires_grad and torch.is_grad_enabled() and not self.differentiable:
            raise NoGradient
        x = x.clone()  # the model may write into its values
        with self.program.conditions():
            if self.batched:
                # Start-up has shown that any random numbers drawn make no difference.
                return torch.vmap(self.at_point, randomness="same")(x)
            return torch.stack([self._or_nan(point) for point in x])

    def at_point(self, point: Tensor) -> Tensor:
        """The log density at one point, with the discrete sites summed out."""
        return self.enumeration.log_sum(partial(self.run, point)).to(point.dtype)

    def run(
        self, point: Tensor, discrete: Chooser, until: str | None = None
    ) -> tuple[Sites, Tensor]:
        """The sites at one point, and the log Jacobian (NaN if the model's own checks failed)."""
        jacobians = [point.new_zeros(())]
        settled = isinstance(self.enumeration, Sequential)

        def choose(site: Site) -> Tensor:
            if site.kind is Kind.DISCRETE:
                return discrete(site)
            latent = self.latents.get(site.name)
            if latent is None:
                raise comes_and_goes(site.name)
            if settled:  # under parallel enumeration a prior has extra dimensions
                latent.check_shape(site)
            value, jacobian = latent.constrain(site, point[latent.columns])
            if jacobian is not None:
                jacobians.append(jacobian)
            return value

        sites = self.program.run(choose, until)
        for name in self.latents if until is None else ():
            if name not in sites or sites[name].kind is not Kind.CONTINUOUS:
                raise comes_and_goes(name)
        jacobian = torch.stack(jacobians).sum()
        if self.program.strict and self.program.checks:
            jacobian = jacobian.where(torch.stack(self.program.checks).all(), math.nan)
        return sites, jacobian

    def _or_nan(self, point: Tensor) -> Tensor:
        try:
            return self.at_point(point)
        except Exception as error:
            if not is_numerical(error):
                raise
            return point.new_full((), math.nan)
