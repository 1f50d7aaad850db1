"""A Pyro model, as written, as a target."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import PMCError, warn
from ..core.randomness import seeded
from .base import BaseTarget
from .calling.digest import digest
from .calling.failures import Quarantine, excuse_saturation
from .calling.guards import run_defaults
from .description import Annotations, Columns
from .pyro_model.tracing.arguments import Arguments, Labels

if TYPE_CHECKING:
    from .pyro_model.joint import Joint


class PyroTarget(BaseTarget):
    """The posterior of `model(*args, **kwargs)`, evaluated for many particles at a time.

    Continuous sites are mapped to the real numbers in the order the model meets them, finite
    discrete sites are summed out, and each `pyro.param` is held at the value it has now.

    >>> import pyro, pyro.distributions as dist
    >>> def coin(heads):
    ...     p = pyro.sample("p", dist.Beta(2.0, 3.0))
    ...     pyro.sample("heads", dist.Binomial(10, p), obs=heads)
    >>> PyroTarget(coin, torch.tensor(7.0)).values(torch.zeros(1, 1))
    {'p': tensor([0.5000])}
    """

    _joint: Joint

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        import pyro

        super().__init__()
        if not callable(model):
            raise PMCError(
                f"model must be a Pyro model function, not {model!r:.80}. Write"
                " PyroTarget(model, data), not PyroTarget(model(data))."
            )
        self.model, self.args, self.kwargs = model, args, kwargs
        self._arguments = _named_arguments(model, args, kwargs)
        self._labels: Labels = {}
        self._params = {name: p.detach().clone() for name, p in pyro.get_param_store().items()}
        self._warnings: set[str] = set()  # shared with the bound copies, so each is given once

    @property
    def dim(self) -> int:
        return self._bound()._joint.dim

    @property
    def improper_priors(self) -> tuple[str, ...]:
        return tuple(n for n, latent in self._bound()._joint.latents.items() if latent.improper)

    @property
    def cost(self) -> int:
        return self._bound()._joint.cost

    def columns(self) -> dict[str, Columns]:
        latents = self._bound()._joint.latents
        return {name: Columns(each.columns, each.constrained) for name, each in latents.items()}

    def annotations(self) -> Annotations:
        from .pyro_model.outputs.axes import axes

        bound = self._bound()
        with run_defaults(bound.device, bound.dtype), seeded(0, device=bound.device):
            dims, labels = axes(bound._joint)
        turn = (-math.pi, math.pi)
        periodic = {name: turn for name, each in bound._joint.latents.items() if each.circular}
        observed = {name: digest(data.double()) for name, data in bound.observations().items()}
        return Annotations(periodic, dims, labels, observed)

    def labelled(self, labels: Mapping[str, Sequence[str]]) -> PyroTarget:
        """A copy that knows the text behind group codes, so that outputs can say `a[Bern]`.

        Args:
            labels: By the name of an argument (or of a column in one), the labels of its codes
                0, 1, ... They go to the axes that the model indexes by those codes.
        """
        for name in labels:
            if not self._given(self.args, self.kwargs).find(name):
                raise PMCError(f"There are labels for {name!r}, but no argument of that name.")
        twin = copy.copy(self)
        BaseTarget.__init__(twin)
        twin._labels = self._labels | {name: tuple(map(str, labels[name])) for name in labels}
        return twin

    def observations(self) -> dict[str, Tensor]:
        from .pyro_model.outputs.likelihood import observations

        bound = self._bound()
        with torch.no_grad(), run_defaults(bound.device, bound.dtype):
            return observations(bound._joint)

    def pointwise_log_likelihood(self, x: Tensor) -> dict[str, Tensor]:
        from .pyro_model.outputs.likelihood import pointwise

        joint = self._for_points(x)._joint
        with torch.no_grad(), run_defaults(x.device, x.dtype), seeded(0, device=x.device):
            terms, tied = pointwise(joint, x)
        if tied:
            self._warn_once(
                "tied",
                f"The observations of the sites {tied[:5]} share a discrete site that is summed"
                " out, so they have no log likelihood each and are left out of it. Compare such"
                " models by their evidence.",
            )
        return terms

    @property
    def batched(self) -> bool:
        """Whether the model runs many particles at a time, rather than on the slow path."""
        return self._bound()._joint.batched

    def predictive(self, x: Tensor, /, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """One posterior predictive draw for each row of `x`, from torch's generator.

        It holds the observed, discrete and deterministic sites. Arguments, if any are given,
        replace all of the model's own.
        """
        from .pyro_model.outputs import draws

        arguments = self._given(args, kwargs) if args or kwargs else None
        joint = self._for_points(x)._joint
        with torch.no_grad(), run_defaults(x.device, x.dtype):
            return draws.predictive(joint, x, arguments)

    def from_guide(self, guide: Callable[..., Any]) -> Distribution:
        """A fitted guide as a distribution on the unconstrained space: `initial`, or a kernel."""
        from .pyro_model.outputs.guides import as_distribution

        bound = self._bound()
        device = bound.device
        with torch.no_grad(), run_defaults(device, bound.dtype), seeded(0, device=device):
            return as_distribution(bound._joint, guide)

    def fingerprint(self) -> dict[str, str]:
        joint = self._bound()._joint
        sites = {name: tuple(latent.shape) for name, latent in joint.latents.items()}
        arguments = {f"argument {name!r}": digest(v) for name, v in self._arguments.items()}
        return super().fingerprint() | {"latent sites": digest(sites)} | arguments

    def _prepare(self, chunk_limit: int | None) -> None:
        from .pyro_model.startup.forms import suitable_program
        from .pyro_model.startup.start import start
        from .pyro_model.tracing.program import Program

        given = self._given(self.args, self.kwargs)
        make = partial(Program, self.model, given, self._params, torch.empty(0))
        program = suitable_program(make, given.choices())
        with seeded(0, device=self.device):
            self._joint, slow = start(program, chunk_limit)
        self.chunk_size = self._joint.chunk_size
        self._quarantine = Quarantine(has_worked=True)
        if slow is not None:
            self._warn_once("slow", slow)

    def _log_prob(self, x: Tensor) -> Tensor:
        return excuse_saturation(self._joint.log_prob(x), x)

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        from .pyro_model.outputs import draws

        with seeded(0, device=self.device):  # the same points always have the same values
            values, left_out = draws.values(self._joint, x)
        if left_out:
            self._warn_once(
                f"left out {left_out}",
                f"The deterministic sites {left_out} are too large to hold for {len(x):,}"
                " particles, so the values leave them out. Get them for fewer draws from"
                " result.predictive(n), or for chosen rows from"
                " target.values(result.particles[rows]).",
            )
        return values

    def _draw_prior(self, n: int) -> Tensor:
        from .pyro_model.outputs import draws

        return draws.prior(self._joint, n)

    def _given(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        named = _named_arguments(self.model, args, kwargs)
        # Arguments that a *args gathers go by their positions.
        names = [name for name, arg in zip(named, args, strict=False) if named[name] is arg]
        names += map(str, range(len(names), len(args)))
        return Arguments(args, kwargs, tuple(names), self._labels)

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warnings:
            self._warnings.add(topic)
            warn(message)


def _named_arguments(
    model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> dict[str, Any]:
    """The arguments under the model's own names for them, checked against its signature."""
    function = model.forward if isinstance(model, torch.nn.Module) else model
    try:
        # A decorator may change the arguments, so its own signature decides what is allowed.
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return {str(position): value for position, value in enumerate(args)} | kwargs
    try:
        named = signature.bind(*args, **kwargs).arguments
    except TypeError as error:
        name = getattr(model, "__name__", type(model).__name__)
        raise PMCError(
            f"The arguments do not fit the model {name}{signature}: {error}. They follow the"
            " model, as in PyroTarget(model, x, y=y)."
        ) from None
    return dict(named)
