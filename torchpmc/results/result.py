"""A weighted sample from the target, with its evidence and its diagnostics."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..core.diagnostics import Iteration
from ..core.errors import PMCError, whole_number
from ..core.files import PathLike
from ..core.limits import require_memory
from ..core.randomness import seeded
from ..core.resampling import shuffled_indices
from ..core.weights import Estimate
from ..kernels import KernelMixture
from ..targets import BaseTarget
from ..targets.description import Annotations
from . import estimates, spreadsheet, storage
from .entries import Names
from .formatting import with_error
from .summary import Summary, summarize

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS_KEY = 2**31  # keeps a result's random streams apart from its run's


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """What `sample` and `Trainer.fit` return. The rows are weighted: use the methods, or the
    weights, rather than plain averages.

    Attributes:
        particles: The draws `[N, dim]`, in the unconstrained space.
        log_weights: Their normalised log weights `[N]`. A row at -inf may hold NaN.
        values: The draws `[N, ...]` by name, in the user's own space.
        log_evidence, log_evidence_se: The estimate of log Z and its standard error.
        ess: The effective sample size.
        pareto_k: The tail shape of the weights. Above 0.7, errors cannot be trusted.
        num_evaluations, num_failures: Evaluations of the target, and those that gave NaN.
        reasons: Why the result is not `reliable`, if it is not.
        notes: What else happened, such as repairs.
        stop_reason: What ended the run.
        history: The record of each iteration.
        proposal: The mixture as the run left it.
        seed: The seed that repeats the run.
        improper_priors: The parameters whose priors leave the evidence undefined up to a factor.
        method: How the draws were made: "mixture", "conditional" or "hamiltonian".
        num_chains: 0 for independent draws. Otherwise row i belongs to the Markov chain
            i % num_chains, the weights are equal, and errors come from comparing the chains.
        annotations: The periods, axis names and labels of `values`.
        target: The target; None after `load`, unless given there.
    """

    particles: Tensor
    log_weights: Tensor
    values: dict[str, Tensor]
    log_evidence: float
    log_evidence_se: float
    ess: float
    pareto_k: float
    num_evaluations: int
    num_failures: int = 0
    reasons: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    stop_reason: str
    history: tuple[Iteration, ...]
    proposal: KernelMixture
    seed: int
    improper_priors: tuple[str, ...] = ()
    method: str = "mixture"
    num_chains: int = 0
    annotations: Annotations = field(default_factory=Annotations)
    target: BaseTarget | None = None
    _streams_used: int = field(default=0, init=False)

    @property
    def reliable(self) -> bool:
        """Whether every check passed. If not, `reasons` says which failed."""
        return not self.reasons

    def expectation(self, f: Callable[[dict[str, Tensor]], Any]) -> Estimate:
        """The mean of `f(values) -> [N, ...]`, with the error sqrt(Σ w² (f - mean)²).

        That is Theorem 5.2 of Douc et al. (2007). For a probability, return booleans.
        """
        return estimates.expectation(f, self.values, self.log_weights)

    def mean(self) -> dict[str, Tensor]:
        """The weighted mean of each parameter."""
        return {k: estimates.moments(v, self.log_weights)[0] for k, v in self.values.items()}

    def sd(self) -> dict[str, Tensor]:
        """The weighted standard deviation of each parameter."""
        return {k: estimates.moments(v, self.log_weights)[2] for k, v in self.values.items()}

    def quantile(self, levels: float | Iterable[float]) -> dict[str, Tensor]:
        """Weighted quantiles of each parameter. Several levels add a first dimension."""
        listed = estimates.checked_levels(levels)
        found = {
            k: estimates.quantiles(v, self.log_weights, listed) for k, v in self.values.items()
        }
        lone = isinstance(levels, numbers.Real) or getattr(levels, "ndim", None) == 0
        return {name: each[0] for name, each in found.items()} if lone else found

    def resample(self, n: int, seed: int | None = None) -> dict[str, Tensor]:
        """`n` equal-weight draws by name, in random order. More than `ess` add only repeats.

        Without a seed, each call takes the next stream of the run's own seed.
        """
        with self._stream(seed):
            rows = self._rows(n)
        return {name: value[rows] for name, value in self.values.items()}

    def predictive(
        self, n: int = 1000, *args: Any, seed: int | None = None, **kwargs: Any
    ) -> dict[str, Tensor]:
        """`n` equal-weight posterior predictive draws from a Pyro model.

        Further arguments, if any are given, replace all of the model's own.
        """
        if self.target is None:
            raise PMCError(
                "Predictive draws need the model, which a file does not hold. Use"
                " Result.load(path, target=PyroTarget(model, ...))."
            )
        with self._stream(seed):
            return self.target.predictive(self.particles[self._rows(n)], *args, **kwargs)

    def summary(self, names: Names = None, *, max_rows: int | None = 30) -> Summary:
        """The verdict, the evidence and a table of the parameters `names`, as text."""
        return summarize(self, names, max_rows)

    def to_dict(self) -> dict[str, Any]:
        """The whole summary as strict JSON data, in which None stands for infinity and NaN."""
        return self.summary(max_rows=1).to_dict()

    def save(self, path: PathLike) -> None:
        """Write all but the target to a safetensors file, atomically."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: PathLike, target: BaseTarget | None = None) -> Result:
        """Open a saved result or a run's folder, on the CPU. Only `predictive` needs `target`."""
        return cls(**storage.load(path, target))

    def to_csv(
        self,
        path: PathLike,
        n: int | None = None,
        *,
        weighted: bool = False,
        seed: int | None = None,
    ) -> None:
        """Write `n` equal-weight draws, by default `ess` of them, with a column for each entry.

        With `weighted=True`, write the particles of positive weight instead, each after its weight.
        """
        if not weighted:
            count = max(1, round(self.ess)) if n is None else n
            spreadsheet.write(path, self.resample(count, self.seed if seed is None else seed))
        elif n is None:
            spreadsheet.write(path, self.values, self.log_weights)
        else:
            raise PMCError("weighted=True writes every particle. Leave out `n` or `weighted`.")

    def to_arviz(self, n: int | None = None, seed: int | None = None) -> Any:
        """`n` equal-weight draws as an `InferenceData` (ArviZ 0.x) or a `DataTree` (1.x).

        They form one chain in which the copies of a particle are neighbours, so that ArviZ's ESS
        and errors allow for the repeats. The evidence is in the posterior's `attrs`.
        """
        from .arviz_export import convert

        with self._stream(self.seed if seed is None else seed):
            rows = self._rows(max(1000, round(2 * self.ess)) if n is None else n)
            return convert(self, rows)

    def plot(self, directory: PathLike | None = None, names: Names = None) -> dict[str, Figure]:
        """Figures "corner", "alpha", "convergence" and "weights", saved as PNG in `directory`.

        `names` picks the corner plot's parameters, such as `["mu", "theta[0]"]`.
        """
        from .plots import draw

        return draw(self, directory, names)

    def __repr__(self) -> str:
        return (
            f"Result(particles={list(self.particles.shape)}, ess={self.ess:.0f}, log_evidence="
            f"{with_error(self.log_evidence, self.log_evidence_se)}, reliable={self.reliable})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def _stream(self, seed: int | None) -> AbstractContextManager[None]:
        device = self.log_weights.device
        if seed is not None:
            return seeded(whole_number("seed", seed, minimum=0), _DRAWS_KEY, device=device)
        self._streams_used += 1
        return seeded(self.seed, _DRAWS_KEY, self._streams_used, device=device)

    def _rows(self, n: int) -> Tensor:
        n = whole_number("n", n)
        row_bytes = 48 + sum(value[0].nbytes for value in self.values.values())
        require_memory(n * row_bytes, self.log_weights.device, f"{n:,} draws", "Ask for fewer.")
        return shuffled_indices(self.log_weights, n)
