"""Population Monte Carlo on PyTorch: posteriors and evidence with honest error bars.

Each public name is imported when it is first used, so that `torchpmc --help` needs no torch. A new
name takes two lines: an import for type checkers, and an entry in `_HOMES`.
"""

import importlib
import importlib.util
from typing import TYPE_CHECKING

__version__ = "0.3.0"

_HOMES = {
    "Callback": "training.callback",
    "Checkpoint": "callbacks.checkpoint",
    "Conditional": "kernels",
    "ConditionalNormal": "effects.settings",
    "Hamiltonian": "kernels",
    "KernelMixture": "kernels",
    "MinimumVariance": "adaptation",
    "MixtureEM": "adaptation",
    "MixtureWeights": "adaptation",
    "MultivariateStudentT": "kernels",
    "PMCError": "core.errors",
    "PMCWarning": "core.errors",
    "Posterior": "targets",
    "ProgressBar": "callbacks.progress",
    "PyroTarget": "targets",
    "RandomWalk": "kernels",
    "Result": "results",
    "Reuse": "engine.batch",
    "StopOnSignal": "callbacks.signals",
    "Target": "targets",
    "TensorBoardLogger": "callbacks.tensorboard",
    "Trainer": "training.trainer",
    "UnreliableWarning": "core.errors",
    "blackbox": "targets",
    "compare": "results",
    "ladder": "kernels",
    "plot_prior": "results",
    "sample": "sampling.sample",
}

if TYPE_CHECKING:
    from .adaptation import MinimumVariance as MinimumVariance
    from .adaptation import MixtureEM as MixtureEM
    from .adaptation import MixtureWeights as MixtureWeights
    from .callbacks.checkpoint import Checkpoint as Checkpoint
    from .callbacks.progress import ProgressBar as ProgressBar
    from .callbacks.signals import StopOnSignal as StopOnSignal
    from .callbacks.tensorboard import TensorBoardLogger as TensorBoardLogger
    from .core.errors import PMCError as PMCError
    from .core.errors import PMCWarning as PMCWarning
    from .core.errors import UnreliableWarning as UnreliableWarning
    from .effects.settings import ConditionalNormal as ConditionalNormal
    from .engine.batch import Reuse as Reuse
    from .kernels import Conditional as Conditional
    from .kernels import Hamiltonian as Hamiltonian
    from .kernels import KernelMixture as KernelMixture
    from .kernels import MultivariateStudentT as MultivariateStudentT
    from .kernels import RandomWalk as RandomWalk
    from .kernels import ladder as ladder
    from .results import Result as Result
    from .results import compare as compare
    from .results import plot_prior as plot_prior
    from .sampling.sample import sample as sample
    from .targets import Posterior as Posterior
    from .targets import PyroTarget as PyroTarget
    from .targets import Target as Target
    from .targets import blackbox as blackbox
    from .training.callback import Callback as Callback
    from .training.trainer import Trainer as Trainer
else:
    __all__ = sorted(_HOMES)

    def __getattr__(name: str) -> object:
        if name in _HOMES:
            globals()[name] = getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
            return globals()[name]
        if (
            name.isidentifier()
            and name[0] != "_"
            and importlib.util.find_spec(f".{name}", __name__)
        ):
            return importlib.import_module(f".{name}", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *_HOMES})
