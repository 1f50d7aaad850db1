"""Summing finite discrete sites out, in parallel where the model broadcasts and in turn if not.

Each scheme is given `run(choose)`, which runs the model at a fixed continuous point with the
discrete sites chosen by `choose`, and returns the sites and the rest of the log density.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from ...core.errors import PMCError
from ..supports import unwrapped
from . import elimination
from .elimination import Factor
from .program import Chooser, Kind, Site, Sites
from .scoring import counts, site_terms, site_total, unmasked

Run = Callable[[Chooser], tuple[Sites, Tensor]]

MAX_ASSIGNMENTS = 4096


def options(site: Site) -> Tensor:
    """The values `[K, *event]` that each element of a discrete site can take."""
    inner = unwrapped(site.fn)
    if isinstance(inner.support, constraints.integer_interval) and hasattr(inner, "total_count"):
        # Unlike enumerate_support, this allows counts that differ between elements.
        return torch.arange(int(inner.total_count.max()) + 1.0)
    if not inner.has_enumerate_support:
        raise PMCError(
            f"Site {site.name!r} is a discrete latent whose values ({type(inner).__name__}) cannot"
            " be listed, so it cannot be summed out. Use a Categorical or Binomial over a finite"
            " range, sum it out yourself with pyro.factor, or pass obs= if it is data."
        )
    return inner.enumerate_support(expand=False).reshape(-1, *inner.event_shape)


def element_shape(site: Site) -> torch.Size:
    """The shape over which a discrete site makes one choice for each element."""
    return site.shape[: len(site.shape) - len(unwrapped(site.fn).event_shape)]


def pick(site: Site, index: Tensor) -> Tensor:
    """The site's value for the given option of each element."""
    listed = options(site)
    return listed.index_select(0, index.flatten()).reshape(index.shape + listed.shape[1:])


def total(sites: Sites, start: Tensor) -> Tensor:
    """`start` plus the log density of sites whose values are all settled."""
    terms = [site_total(site) for site in sites.values() if counts(site)]
    return torch.stack([start, *terms]).sum()


def _masked_share(site: Site, shape: torch.Size) -> float | Tensor:
    """A masked element is summed over with no prior; this makes that sum an average."""
    mask = unmasked(site)[1]
    if mask is True:
        return 0.0
    choices = math.prod(element_shape(site)[len(site.fn.batch_shape) :])
    hidden = shape.numel() if mask is False else (~mask).expand(shape).sum()
    return -math.log(len(options(site))) * choices * hidden


class Sequential:
    """Runs the model once for each joint assignment. The plain path: any model can take it."""

    def log_sum(self, run: Run) -> Tensor:
        totals = [log_prob for _, log_prob in self.assignments(run)]
        return totals[0] if len(totals) == 1 else torch.stack(totals).logsumexp(0)

    def draw(self, run: Run) -> dict[str, Tensor]:
        """The options of one draw given the data. A site that the draw skips gets option 0."""
        assignments, totals = zip(*self.assignments(run), strict=True)
        winner = elimination.gumbel_argmax(torch.stack(totals)).reshape(1)
        blanks = {name: 0 * index for chosen in assignments for name, index in chosen.items()}
        return {
            name: torch.stack([c.get(name, blank) for c in assignments]).index_select(0, winner)[0]
            for name, blank in blanks.items()
        }

    def assignments(self, run: Run) -> Iterator[tuple[dict[str, Tensor], Tensor]]:
        """Walk the tree of choices like an odometer, as one choice may decide which come next."""
        digits: list[int] = []
        bases: list[int] = []
        chosen: dict[str, Tensor] = {}

        def choose(site: Site) -> Tensor:
            shape, start = element_shape(site), len(bases)
            bases.extend([len(options(site))] * shape.numel())
            digits.extend([0] * (len(bases) - len(digits)))
            chosen[site.name] = torch.tensor(digits[start : len(bases)]).long().reshape(shape)
            return pick(site, chosen[site.name])

        for _ in range(MAX_ASSIGNMENTS):
            sites, rest = run(choose)
            for name in chosen:
                rest = rest + _masked_share(sites[name], sites[name].fn.batch_shape)
            yield dict(chosen), total(sites, rest)
            while digits and digits[-1] + 1 == bases[len(digits) - 1]:
                digits.pop()
            if not digits:
                return
            digits[-1] += 1
            names = list(chosen)
            bases.clear()
            chosen.clear()
        raise too_many_assignments(names)


def too_many_assignments(names: list[str]) -> PMCError:
    """The refusal of discrete sites that can be summed out in neither way."""
    listed = ", ".join(map(repr, names[:5])) + (", ..." if len(names) > 5 else "")
    return PMCError(
        f"The discrete sites {listed} have more than {MAX_ASSIGNMENTS} joint values, and the model"
        " does not broadcast over them, so they cannot be summed out. Let each element affect only"
        " its own part of a plate, and index with pyro.ops.indexing.Vindex or torch.where instead"
        " of a Python `if`, as for Pyro's parallel enumeration."
    )


@dataclass(frozen=True)
class Parallel:
    """Runs the model once, with each discrete site's options along a tensor dimension."""

    nesting: int
    """How many dimensions, from the right, are the model's own."""
    shapes: dict[str, torch.Size]
    slots: dict[str, int]
    """Each enumerated site's dimension, counted leftwards from the model's own."""

    @classmethod
    def plan(cls, run: Run, sites: Sites) -> Parallel:
        """Let sites share a dimension once nothing depends on the earlier one any more.

        Dependence is read from shapes, so chains work with or without `pyro.markov`.
        """
        discrete = {name: site for name, site in sites.items() if site.kind is Kind.DISCRETE}
        if any(element_shape(site) != site.fn.batch_shape for site in discrete.values()):
            raise NotImplementedError("a discrete site has been made one event")
        shapes = {name: site.fn.batch_shape for name, site in discrete.items()}
        scored = [site for site in sites.values() if counts(site) or site.name in discrete]
        nesting = max(site_terms(site).dim() for site in scored)
        position = {name: index for index, name in enumerate(sites)}
        last_use = dict(position)
        for group in _small_groups(discrete):
            trial = cls(nesting, shapes, {name: slot for slot, name in enumerate(group)})
            for user, factor in trial.factors(run)[0].items():
                last_use.update((name, position[user]) for name in factor.names)
        slots: dict[str, int] = {}
        owners: list[str] = []
        for name in discrete:
            free = [slot for slot, owner in enumerate(owners) if last_use[owner] < position[name]]
            slots[name] = free[0] if free else len(owners)
            owners[slots[name] : slots[name] + 1] = [name]
        if math.prod(len(options(discrete[name])) for name in owners) > 2**22:
            raise NotImplementedError("too many sites depend on each other")
        return cls(nesting, shapes, slots)

    def log_sum(self, run: Run) -> Tensor:
        factors, rest = self.factors(run)
        return rest + elimination.eliminate(list(factors.values()), self._plates())

    def draw(self, run: Run) -> dict[str, Tensor]:
        """The options of one draw given the data."""
        steps: list[Factor] = []
        elimination.eliminate(list(self.factors(run)[0].values()), self._plates(), steps)
        return {n: index.reshape(self.shapes[n]) for n, index in elimination.draw(steps).items()}

    def factors(self, run: Run) -> tuple[dict[str, Factor], Tensor]:
        """A factor for each site that depends on a discrete one, and the rest of the density."""
        sites, rest = run(self._choose)
        factors, settled = {}, {}
        owners: dict[int, str] = {}
        for name, site in sites.items():
            if name in self.slots:
                owners[self.slots[name]] = name
                rest = rest + _masked_share(site, self.shapes[name])
            elif not counts(site) or self._batch_dims(site) <= self.nesting:
                settled[name] = site
                continue
            terms = site_terms(site)
            split = terms.dim() - self.nesting
            present = {
                owners[split - 1 - dim]: size
                for dim, size in enumerate(terms.shape[:split])
                if size > 1 or self.slots.get(name) == split - 1 - dim
            }
            table = terms.reshape((*present.values(), *terms.shape[split:]))
            factors[name] = Factor(tuple(present), table)
        return factors, total(settled, rest)

    def agrees(self, run: Run, trials: Iterable[dict[str, Tensor]]) -> bool:
        """Whether each site scores these assignments as it does when they are run one by one.

        It does not if the model mixes up dimensions, as `z.sum()` or `beta[z] @ x` would.
        """
        factors, _ = self.factors(run)
        together, _ = run(self._choose)
        for choices in trials:
            alone, _ = run(lambda site, choices=choices: pick(site, choices[site.name]))
            if alone.keys() != together.keys():
                return False
            for name in (name for name, site in alone.items() if counts(site)):
                expected = site_terms(alone[name])
                found = factors[name].at(choices) if name in factors else site_terms(together[name])
                tolerance = torch.finfo(found.dtype).eps ** 0.5
                if found.numel() != expected.numel() or not torch.allclose(
                    found.flatten(), expected.flatten(), tolerance, tolerance, equal_nan=True
                ):
                    return False
        return True

    def _choose(self, site: Site) -> Tensor:
        if site.name not in self.slots:
            return pick(site, torch.zeros(self.shapes[site.name], dtype=torch.long))
        listed = options(site)
        padding = (1,) * (self.slots[site.name] + self.nesting)
        return listed.reshape(len(listed), *padding, *listed.shape[1:])

    def _plates(self) -> dict[str, torch.Size]:
        padded = {
            name: torch.Size((1,) * (self.nesting - len(shape)) + shape)
            for name, shape in self.shapes.items()
        }
        return dict(sorted(padded.items(), key=lambda item: item[1].count(1)))

    @staticmethod
    def _batch_dims(site: Site) -> int:
        value: Any = site.value
        return max(len(site.fn.batch_shape), getattr(value, "ndim", 0) - len(site.fn.event_shape))


def _small_groups(discrete: Sites) -> Iterator[list[str]]:
    """Runs of sites that are cheap to enumerate together, however they interact."""
    group: list[str] = []
    size = 1
    for name, site in discrete.items():
        count = max(2, len(options(site)))
        if group and size * count > MAX_ASSIGNMENTS:
            yield group
            group, size = [], 1
        group.append(name)
        size *= count
    yield group
