"""Running a model forwards, with draws in place of its observations."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from pyro.distributions import Delta, Unit
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ....core.errors import PMCError, warn
from ...spaces.supports import is_flat, unwrapped
from ..joint import Joint
from ..outputs import draws
from ..outputs.tables import Table, in_turn, tabulate
from ..scoring.families import full_shape
from ..scoring.sites import site_value
from ..tracing.program import Kind, Program, Site

_SEEN, _UNSEEN = "_observed", "_unobserved"  # the two sites that `obs_mask` makes of one


class Simulation(Messenger):
    """Draws each observed site. The model goes on with the draw where the data are `unknown`.

    Without `unknown`, it goes on with every draw.
    """

    def __init__(self, unknown: Mapping[str, Tensor] | None) -> None:
        super().__init__()
        self._unknown = unknown
        self._drawn: Table = {}
        self._point = torch.empty(0)

    def run(self, program: Program, choose: Callable[[Site], Tensor], point: Tensor) -> Table:
        """The value of each site of one run of `program`, which must be within this handler."""
        self._point, self._drawn = point, {}

        def unless_seen(site: Site) -> Tensor:
            twin = site.name.removesuffix(_UNSEEN) + _SEEN
            return self._drawn[twin] if twin in self._drawn else choose(site)

        sites = program.run(unless_seen)
        table = {}
        for name, site in sites.items():
            whole = name.removesuffix(_SEEN).removesuffix(_UNSEEN)
            if whole != name and {whole, whole + _SEEN, whole + _UNSEEN} <= sites.keys():
                continue
            own = name + _SEEN if name + _UNSEEN in sites else name
            if own in self._drawn or site.kind is not Kind.OBSERVED:
                table[name] = self._drawn.get(own, site_value(site))
        return table

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if msg["value"] is None or site_is_subsample(msg):
            return
        if isinstance(unwrapped(fn), (Delta, Unit)) or is_flat(fn):
            return
        value = torch.as_tensor(msg["value"])
        with suppress(NotImplementedError):  # a density that has no sampler
            draw = self._drawn[name] = draws.sample(fn.expand(full_shape(fn, value)), self._point)
            if self._unknown is None or name in self._unknown:
                if not value.is_floating_point() and fn.support.is_discrete:  # it may be an index
                    draw = draw.to(value.dtype)
                known = self._unknown is not None and ~self._unknown[name]
                msg["value"] = torch.where(torch.as_tensor(known), value, draw)


def prior_predictive(program: Program, joint: Joint | None, count: int) -> Table:
    """Every site, drawn in the model's order. Without a `joint`, one draw at a time."""
    simulation = Simulation(None)
    model, program = program.model, program.on(program.arguments)
    program.model = lambda *args, **kwargs: simulation(lambda: model(*args, **kwargs))()

    def choose(site: Site, point: Tensor) -> Tensor:
        with suppress(NotImplementedError):
            if not is_flat(site.fn):
                return draws.sample(site.fn, point)
        raise PMCError(
            f"The prior of {site.name!r} is improper or has no sampler, so there is no prior"
            " predictive distribution to draw from. Give it a proper prior."
        )

    def at_point(point: Tensor, _: Table) -> Table:
        return simulation.run(program, lambda site: choose(site, point), point)

    if joint is None:
        with program.conditions():
            table = in_turn(at_point, torch.zeros(count, 1), {})
    else:
        table = tabulate(joint, at_point, torch.zeros(count, 1), False, program)
        if lacking := [name for name in joint.kinds if not _has(table, name)]:
            warn(
                f"The sites {lacking[:5]} are factors or have no sampler, so the prior predictive"
                " draws leave them out, also where they shape the prior."
            )
    if not table:
        raise PMCError("The model fails at every draw from its prior. Use firmer priors.")
    return table


def _has(table: Table, name: str) -> bool:
    return name in table or name.removesuffix(_SEEN).removesuffix(_UNSEEN) in table
