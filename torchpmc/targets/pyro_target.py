"""A Pyro model, as written, as a target."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..core.errors import PMCError, warn, whole_number
from ..core.randomness import seeded
from ..data.inputs import Inputs, in_python_words, read_inputs
from ..data.keys import parameters, section
from .base import BaseTarget
from .calling.digest import digest
from .calling.failures import Quarantine, excuse_saturation
from .calling.guards import run_defaults
from .description import Annotations, Columns
from .pyro_model.tracing.arguments import Arguments, Labels
from .pyro_model.tracing.signature import named_arguments, naming_bad_indices
from .spaces.rounding import saturation_doubts

if TYPE_CHECKING:
    from .pyro_model.joint import Joint
    from .pyro_model.prediction.predict import Predicted
    from .pyro_model.tracing.program import Program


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
    _wide: Joint | None
    """The model in float64, which `verify` checks, and compares a float32 run with."""
    _state: str | None
    _inputs: Inputs | None = None
    """The tables that the arguments were read from, which tell how to read a further one."""

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        import pyro

        super().__init__()
        if not callable(model):
            raise PMCError(
                f"model must be a Pyro model function, not {model!r:.80}. Write"
                " PyroTarget(model, data), not PyroTarget(model(data))."
            )
        self.model, self.args, self.kwargs = model, args, kwargs
        self._arguments = named_arguments(model, args, kwargs)
        self._labels: Labels = {}
        self._wording: Callable[[], Any] = nullcontext  # of errors about a table
        self._params = {name: p.detach().clone() for name, p in pyro.get_param_store().items()}
        self._warnings: set[str] = set()  # shared with the bound copies, so each is given once

    @classmethod
    def from_table(
        cls, model: Callable[..., Any], data: Any, args: Any = None, **options: Any
    ) -> PyroTarget:
        """The model on a table, whose columns reach its arguments by name, as in a config.

        Args:
            data: A data frame, a dict of columns, the path of a data file, or a list of these.
            args: By argument, a value or how to read it: `{"farm": {"dtype": "category"},
                "num_farms": {"count": "farm"}, "X": {"columns": ["light", "water"]}}`.
            options: How to read `data`, such as `missing="drop"` or `missing="mask"`.
        """
        from ..data.files import FILE_OPTIONS, open_data

        named, takes_any = parameters(model) if callable(model) else ({}, True)
        with in_python_words():
            section(options, "", FILE_OPTIONS)
            given = section(args, "args", None if takes_any else named)
            tables = data if isinstance(data, list) else [data]
            inputs = read_inputs(named, given, [(open_data(t, options), options) for t in tables])
            target = cls._from_inputs(model, inputs)
        target._wording = in_python_words
        for note in (note for file, _ in inputs.sources for note in file.notes):
            warn(note)
        return target

    @classmethod
    def _from_inputs(cls, model: Callable[..., Any], inputs: Inputs) -> PyroTarget:
        target = cls(model, **inputs.values)  # checks that the arguments fit
        if holes := inputs.unhandled_holes():
            from .pyro_model.masking import masked

            target = cls(masked(model, inputs.values, holes), **inputs.values)
        target._inputs = inputs
        return target.labelled(inputs.data.levels)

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
        with bound._running(seed=0) as joint:
            dims, labels = axes(joint)
        periodic = {name: each.period for name, each in joint.latents.items() if each.period}
        # Masked observations are NaN. Without them, masking a row is the same as dropping it.
        data = bound.observations()
        observed = {name: digest(each[~each.isnan()].double()) for name, each in data.items()}
        return Annotations(periodic, dims, labels, observed)

    def verify(self, x: Tensor) -> bool:
        from .pyro_model.startup import verification
        from .pyro_model.startup.start import slow_warning

        bound = self._for_points(x)
        if not len(x):
            return True
        wide, was_batched = bound._in_float64(), bound._joint.batched
        with torch.no_grad(), run_defaults(x.device, torch.float64), seeded(0, device=x.device):
            mended = verification.mend_enumeration(wide, x.double())
            mended |= verification.mend_shortcuts(wide, x.double())
            if wide is not bound._joint:
                wide.failures.extend(point.double() for point in bound._joint.failures)
            mended |= verification.mend_failures(wide)
            if wide is not bound._joint:
                exact = verification.fast_log_prob(wide, x.double())
                mended = mended or verification.differ(bound.log_prob(x), exact)
        if mended:
            bound._joint, bound.chunk_size = wide, wide.chunk_size
            if was_batched and not wide.batched:
                self._warn_once(slow_warning(wide))
        return not mended

    def doubts(self, x: Tensor) -> list[str]:
        from .pyro_model.outputs import draws
        from .pyro_model.startup.precision import rounding_matters

        bound = self._for_points(x)

        def latents(points: Tensor) -> dict[str, Tensor]:
            with bound._running(seed=0) as joint:
                return draws.values(joint, points.to(joint.example))[0]

        doubts = saturation_doubts(x, bound.columns(), latents, bound.log_prob)
        wide, given = bound._in_float64(), self._given(self.args, self.kwargs)
        with torch.no_grad(), run_defaults(x.device, torch.float64), seeded(0, device=x.device):
            if len(x) and rounding_matters(wide, given, x.double()):
                doubts.append(
                    "The model reads float32 numbers whose rounding is not small beside the"
                    " posterior's width, so digits were lost before the run. Make its data and"
                    " priors from float64 tensors, or subtract their offset first."
                )
        return doubts

    def _in_float64(self) -> Joint:
        if self._wide is None:
            narrow = self._joint.example.dtype != torch.float64
            self._wide = (
                self._start(torch.float64, self._joint.chunk_limit) if narrow else self._joint
            )
        return self._wide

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

        with self._bound()._running(seed=0) as joint:
            return observations(joint)

    def pointwise_log_likelihood(self, x: Tensor) -> dict[str, Tensor]:
        from .pyro_model.outputs.likelihood import pointwise

        with self._for_points(x)._running(seed=0) as joint:
            terms, tied = pointwise(joint, x.to(joint.example))
        if tied:
            self._warn_once(
                f"The observations of the sites {tied[:5]} share a discrete site that is summed"
                " out, so they have no log likelihood each and are left out of it. Compare such"
                " models by their evidence.",
            )
        return _like(x, terms)

    def pointwise_log_prior(self, x: Tensor) -> dict[str, Tensor]:
        """The prior's log density `[N, *batch]` of each site, in the model's own space."""
        from .pyro_model.outputs.likelihood import priors

        with self._for_points(x)._running(seed=0) as joint:
            return _like(x, priors(joint, x.to(joint.example)))

    def row_sites(self) -> tuple[str, ...]:
        """The deterministic sites that have an entry for each observation."""
        from .pyro_model.outputs.likelihood import row_sites

        with self._bound()._running(seed=0) as joint:
            return row_sites(joint)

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
        from .pyro_model.prediction.predict import on_arguments

        with self._for_points(x)._running() as joint:
            points, other = x.to(joint.example), None
            if args or kwargs:
                given, new = self._given(self.args, self.kwargs), self._given(args, kwargs)
                with seeded(0, device=x.device):
                    other = on_arguments(joint, given, points, new)
            return _like(x, draws.predictive(joint, points, other))

    def predicted(self, x: Tensor, new: Any, draw_groups: bool) -> Predicted:
        """The draws behind `Result.predict`, one for each row of `x`, from torch's generator."""
        from ..data.new_rows import NewRows
        from .pyro_model.prediction.predict import Needed, Predictor

        rows, is_path = None, isinstance(new, (str, os.PathLike))
        if self._inputs is not None and (is_path or self._names_columns(new)):
            with self._wording():
                rows = NewRows(new, self._inputs, draw_groups)
        elif is_path:
            raise PMCError(
                "Only a target from PyroTarget.from_table knows how to read a file. Give a data"
                " frame or a dict."
            )
        with self._for_points(x)._running() as joint:
            given, points = self._given(self.args, self.kwargs), x.to(joint.example)
            changes = new if rows is None else rows.changes
            try:
                found = Predictor(joint, given, points, changes, draw_groups).predicted()
            except Needed as error:
                raise (error if rows is None else rows.needed(error.name)) from None
        found = found._replace(by_row=_like(x, found.by_row), others=_like(x, found.others))
        if rows is None:
            return found
        columns = {str(k): new[k] for k in new.columns} if hasattr(new, "columns") else rows.columns
        notes, names = rows.notes + found.notes, None if is_path else getattr(new, "index", None)
        return found._replace(columns=columns, row_names=names, notes=notes)

    def _names_columns(self, new: Any) -> bool:
        """Whether `new` is a table like the fitted one, rather than a dict of arguments."""
        assert self._inputs is not None
        requests = self._inputs.data.requests
        plain = {name for name, each in requests.items() if each.columns == [name]}
        return not isinstance(new, Mapping) or (
            not (new.keys() & self._arguments.keys()) - plain
            and any(hasattr(each, "__len__") and not isinstance(each, str) for each in new.values())
        )

    def prior_predictive(self, n: int = 1000, seed: int | None = None) -> dict[str, Tensor]:
        """`n` draws `[n, ...]` of every site from the prior, with simulated observations.

        The data give only their shapes, and an outcome may be None.
        """
        from .pyro_model.prediction.simulation import prior_predictive

        n, joint = whole_number("n", n), None
        seed = None if seed is None else whole_number("seed", seed, minimum=0)
        with suppress(PMCError):  # with no data, or with placeholders, it may have no posterior
            joint = self._bound()._joint
        dtype = self.dtype if joint is None else joint.example.dtype
        given = self._given(self.args, self.kwargs)
        with torch.no_grad(), run_defaults(self.device, dtype), naming_bad_indices(given):
            program = self._programs()({}) if joint is None else joint.program
            with seeded(seed, device=self.device):
                table = prior_predictive(program, joint, given, n)
        return _like(torch.empty(0, dtype=self.dtype), table)

    def from_guide(self, guide: Callable[..., Any]) -> Distribution:
        """A fitted guide as a distribution on the unconstrained space: `initial`, or a kernel."""
        from .pyro_model.outputs.guides import as_distribution

        with self._bound()._running(seed=0) as joint:
            return as_distribution(joint, guide)

    def fingerprint(self) -> dict[str, str]:
        joint = self._bound()._joint
        sites = {name: tuple(latent.shape) for name, latent in joint.latents.items()}
        arguments = {f"argument {name!r}": digest(v) for name, v in self._arguments.items()}
        return super().fingerprint() | {"latent sites": digest(sites)} | arguments

    def _prepare(self, chunk_limit: int | None) -> None:
        from .pyro_model.startup.discovery import NeedsDouble

        self._wide = self._state = None
        narrow = self.dtype != torch.float64
        wide = narrow and self._given(self.args, self.kwargs).need_double()
        try:
            self._joint = self._start(torch.float64 if wide else self.dtype, chunk_limit)
        except NeedsDouble:
            self._joint = self._start(torch.float64, chunk_limit)
        self.chunk_size = self._joint.chunk_size
        self._quarantine = Quarantine(has_worked=True)
        for message in self._joint.warnings:
            self._warn_once(message)

    def _start(self, dtype: torch.dtype, chunk_limit: int | None) -> Joint:
        from .pyro_model.startup.forms import suitable_program
        from .pyro_model.startup.start import start

        given = self._given(self.args, self.kwargs)
        with torch.inference_mode(False), torch.no_grad(), run_defaults(self.device, dtype):
            make = self._programs()
            with seeded(0, device=self.device), naming_bad_indices(given):
                return start(suitable_program(make, given.choices()), chunk_limit)

    def _programs(self) -> Callable[[Any], Program]:
        """What makes the program for any forms of the arguments, in torch's default dtype."""
        from .pyro_model.tracing.program import Program

        given = self._given(self.args, self.kwargs)
        return partial(Program, self.model, given, self._params, torch.empty(0))

    @contextmanager
    def _running(self, seed: int | None = None) -> Iterator[Joint]:
        """The setting for work on a bound target's model, which may be wider than the run."""
        stream = nullcontext() if seed is None else seeded(seed, device=self.device)
        with torch.no_grad(), run_defaults(self.device, self._joint.example.dtype), stream:
            yield self._joint

    def _bound(self, like: Tensor | None = None) -> PyroTarget:
        """As in the base class, but bound afresh if the data have changed since."""
        bound = super()._bound(like)
        if self._settings is not None:
            return bound
        state = bound._state_of(self)
        if bound._state not in (None, state):
            self._bindings.clear()
            return self._bound(like)
        bound._state = state
        return bound

    def _state_of(self, source: PyroTarget) -> str:
        """A digest of the arguments, and of one run for the data that the model closes over."""
        from .pyro_model.startup.diagnosis import data_seen

        with self._running(seed=0) as joint:
            return digest((id(source.model), source.args, source.kwargs, data_seen(joint)))

    def _log_prob(self, x: Tensor) -> Tensor:
        dtype = self._joint.example.dtype
        with nullcontext() if dtype == x.dtype else run_defaults(x.device, dtype):
            return excuse_saturation(self._joint.log_prob(x.to(dtype)).to(x.dtype), x)

    def _values(self, x: Tensor) -> dict[str, Tensor]:
        from .pyro_model.outputs import draws

        with self._running(seed=0) as joint:  # the same points always have the same values
            values, left_out = draws.values(joint, x.to(joint.example))
        if left_out:
            self._warn_once(
                f"The deterministic sites {left_out} are too large to hold for {len(x):,}"
                " particles, so the values leave them out. Get them for fewer draws from"
                " result.predictive(n), or for chosen rows from"
                " target.values(result.particles[rows]).",
                topic=f"left out {left_out}",
            )
        return _like(x, values)

    def _parameters(self, x: Tensor) -> dict[str, Tensor]:
        from .pyro_model.outputs import draws

        with self._running(seed=0) as joint:
            return draws.latents(joint, x.to(joint.example), discrete_too=False)

    def _draw_prior(self, n: int) -> Tensor:
        from .pyro_model.outputs import draws

        with self._running() as joint:
            return draws.prior(joint, n).to(self.dtype)

    def _given(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Arguments:
        named = named_arguments(self.model, args, kwargs)
        # Arguments that a *args gathers go by their positions.
        names = [name for name, arg in zip(named, args, strict=False) if named[name] is arg]
        names += map(str, range(len(names), len(args)))
        return Arguments(args, kwargs, tuple(names), self._labels)

    def _warn_once(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._warnings:
            self._warnings.add(topic or message)
            warn(message)


def _like(x: Tensor, table: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: v.to(x.dtype) if v.is_floating_point() else v for name, v in table.items()}
