"""Values, prior draws and predictive draws for many points."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from pyro.distributions import Unit
from torch import Tensor, distributions
from torch.overrides import TorchFunctionMode

from ...core.errors import PMCError
from ...core.limits import require_memory
from ..failures import is_numerical
from ..supports import is_flat, unwrapped
from ..validity import parameter_checks
from .enumeration import element_shape, pick
from .families import full_shape
from .joint import Joint
from .layout import comes_and_goes
from .program import Kind, Program, Site, placed
from .scoring import site_value

Table = dict[str, Tensor]
_DETERMINISTIC_BYTES = 640 * 2**20


def values(joint: Joint, x: Tensor) -> tuple[Table, list[str]]:
    """The continuous and deterministic sites, and the names of any too large to hold.

    A deterministic site sees one draw of the discrete sites given the point and the data.
    """
    wanted = joint.named(Kind.CONTINUOUS, Kind.DETERMINISTIC)
    left_out, room = [], _DETERMINISTIC_BYTES
    for name in sorted(joint.deterministic_sizes, key=joint.deterministic_sizes.__getitem__):
        room -= len(x) * joint.deterministic_sizes[name] * x.element_size()
        if room < 0:
            left_out.append(name)
    # Stopping there skips the likelihood. Only the slow path can have sites that vary.
    kept = [name for name in wanted if name not in left_out]
    until = kept[-1] if joint.batched and not joint.named(Kind.DISCRETE) else None
    needs_choices = len(kept) > len(joint.latents) or not joint.batched

    def at_point(point: Tensor, choices: Table) -> Table:
        def discrete(site: Site) -> Tensor:
            first = torch.zeros(element_shape(site), dtype=torch.long)
            return pick(site, choices.get(site.name, first))

        sites, _ = joint.run(point, discrete, until)
        return {
            name: site_value(site)
            for name, site in sites.items()
            if site.kind in (Kind.CONTINUOUS, Kind.DETERMINISTIC) and name not in left_out
        }

    return _tabulate(joint, at_point, x, needs_choices), left_out


def prior(joint: Joint, count: int) -> Tensor:
    """Unconstrained draws from the prior; an improper site is uniform on (-2, 2)."""

    def at_point(uniform: Tensor, _: Table) -> Table:
        drawn: Table = {}

        def choose(site: Site) -> Tensor:
            if site.kind is Kind.DISCRETE:
                return _sample(site.fn, uniform)
            latent = joint.latents.get(site.name)
            if latent is None:
                raise comes_and_goes(site.name)
            free = uniform[latent.columns]
            if not latent.improper:
                with suppress(NotImplementedError):  # a density that has no sampler
                    free = latent.unconstrain(site, _sample(site.fn, uniform))
            drawn[site.name] = free
            return latent.constrain(site, free.clone())[0]

        joint.program.run(choose, until=list(joint.latents)[-1] if joint.batched else None)
        for name in joint.latents.keys() - drawn.keys():
            raise comes_and_goes(name)
        return {"x": torch.cat([drawn[name] for name in joint.latents])}

    uniform = 4 * torch.rand(count, joint.dim) - 2
    return _tabulate(joint, at_point, uniform, False).get("x", uniform * math.nan)


def predictive(joint: Joint, x: Tensor, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Table:
    """Replicated observations, with the discrete and deterministic sites behind them."""
    program, new_data = copy.copy(joint.program), bool(args or kwargs)
    if new_data:
        program.args, program.kwargs = placed((args, kwargs), program.like)
        program.guarded = True

    def at_point(point: Tensor, choices: Table) -> Table:
        drawn = {}

        def choose(site: Site) -> Tensor:
            latent = joint.latents.get(site.name)
            if latent is not None and not (new_data and latent.used is not None):
                if site.shape != latent.shape:
                    raise PMCError(
                        f"The new arguments change the shape of the latent site {site.name!r},"
                        f" whose posterior has shape {list(latent.shape)}. Keep its size, and"
                        " sample new groups under another name."
                    )
                return latent.constrain(site, point[latent.columns])[0]
            if site.name in choices and not (new_data and site.in_plate):
                drawn[site.name] = pick(site, choices[site.name])
            else:
                drawn[site.name] = _sample(site.fn, point)
            return drawn[site.name]

        for name, site in program.run(choose).items():
            value = site_value(site)
            if site.kind is Kind.DETERMINISTIC:
                drawn[name] = value
            elif site.kind is Kind.OBSERVED and not (isinstance(site.fn, Unit) or is_flat(site.fn)):
                with suppress(NotImplementedError):  # a density that has no sampler
                    drawn[name] = _sample(site.fn.expand(full_shape(site.fn, value)), point)
        return drawn

    return _tabulate(joint, at_point, x, True, program)


def _tabulate(
    joint: Joint,
    at_point: Callable[[Tensor, Table], Table],
    x: Tensor,
    needs_choices: bool,
    program: Program | None = None,
) -> Table:
    """`at_point(point, options of the discrete sites)` for each row; NaN where that fails."""

    def draw_choices(point: Tensor, _: Table) -> Table:
        return joint.enumeration.draw(partial(joint.run, point))

    table: Table = {}
    start = 0
    # With no rows, one is run anyway to learn the names and shapes.
    rows = x if len(x) else joint.example[None]
    # Other arguments may need far more memory than those that the chunks were sized for.
    size = joint.chunk_size if program is None else min(joint.chunk_size, 16)
    while start < len(rows):
        chunk, choices = rows[start : start + size], {}
        if needs_choices and joint.named(Kind.DISCRETE):
            with joint.program.conditions():
                choices = _map(joint, draw_choices, chunk, {})
        with (program or joint.program).conditions():
            part = _map(joint, at_point, chunk, choices)
        _store(table, part, start, len(rows))
        start += len(chunk)
        width = sum(column[0].numel() for column in part.values())
        size = max(1, min(joint.chunk_size, 2**21 // max(width, 1)))
    return {name: column[: len(x)] for name, column in table.items()}


def _map(
    joint: Joint, at_point: Callable[[Tensor, Table], Table], x: Tensor, choices: Table
) -> Table:
    if joint.batched:
        # Some samplers cannot be batched. A real bug comes back in the loop.
        with suppress(RuntimeError, ValueError):
            return torch.vmap(at_point, randomness="different")(x.clone(), choices)
    table: Table = {}
    for row, point in enumerate(x.clone()):
        try:
            part = at_point(point, {name: column[row] for name, column in choices.items()})
        except Exception as error:
            if not is_numerical(error):
                raise
        else:
            _store(table, {name: value[None] for name, value in part.items()}, row, len(x))
    return table


def _store(table: Table, part: Table, start: int, count: int) -> None:
    for name, rows in part.items():
        if name not in table:
            needed = count * rows[0].numel() * rows.element_size()
            what = f"Holding site {name!r} for {count:,} points"
            require_memory(needed, rows.device, what, "Ask for fewer at a time.")
            blank = math.nan if rows.is_floating_point() else 0
            table[name] = rows.new_full((count, *rows.shape[1:]), blank)
        if table[name].shape[1:] != rows.shape[1:]:
            raise PMCError(
                f"Site {name!r} changes its shape from one point to another, so its values cannot"
                " be put in one table. Pad it to a fixed shape."
            )
        table[name][start : start + len(rows)] = rows


def _sample(fn: Any, point: Tensor) -> Tensor:
    """`fn.sample()` in a form that vmap can give its own random numbers for each point."""
    inner = unwrapped(fn)
    if type(inner).rsample in (distributions.Beta.rsample, distributions.Dirichlet.rsample):
        # Their sampler is an autograd function, which vmap refuses.
        is_beta = isinstance(inner, distributions.Beta)
        concentration = (inner._dirichlet if is_beta else inner).concentration
        gammas = distributions.Gamma(concentration, 1.0).sample()
        shares = gammas / gammas.sum(-1, keepdim=True)
        return (shares[..., 0] if is_beta else shares).expand(fn.batch_shape + fn.event_shape)
    try:
        with _BatchedNoise(point.new_zeros(())):
            return fn.sample()
    except NotImplementedError:
        raise
    except RuntimeError:
        # torch's samplers raise on parameters that its densities merely turn into NaN.
        if all(valid.all() for _, _, valid in parameter_checks(fn)):
            raise
        raise FloatingPointError("invalid parameters") from None


class _BatchedNoise(TorchFunctionMode):
    """Samplers fill an empty tensor in place, so that tensor must have a row for each point."""

    _FILLERS = ("normal_", "uniform_", "cauchy_", "exponential_", "geometric_", "log_normal_")

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self._zero = zero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in self._FILLERS:
            args = (args[0] + self._zero, *args[1:])
        return func(*args, **(kwargs or {}))
