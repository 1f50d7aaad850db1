"""Population Monte Carlo on PyTorch: posteriors and evidence with honest error bars."""

from .adaptation import MinimumVariance, MixtureEM, MixtureWeights
from .callbacks.checkpoint import Checkpoint
from .callbacks.progress import ProgressBar
from .callbacks.signals import StopOnSignal
from .callbacks.tensorboard import TensorBoardLogger
from .core.errors import PMCError, PMCWarning, UnreliableWarning
from .engine.batch import Reuse
from .kernels import Conditional, KernelMixture, MultivariateStudentT, RandomWalk, ladder
from .results import Result, compare
from .sampling.sample import sample
from .targets import Posterior, PyroTarget, Target, blackbox
from .training.callback import Callback
from .training.trainer import Trainer

__all__ = [
    "Callback",
    "Checkpoint",
    "Conditional",
    "KernelMixture",
    "MinimumVariance",
    "MixtureEM",
    "MixtureWeights",
    "MultivariateStudentT",
    "PMCError",
    "PMCWarning",
    "Posterior",
    "ProgressBar",
    "PyroTarget",
    "RandomWalk",
    "Result",
    "Reuse",
    "StopOnSignal",
    "Target",
    "TensorBoardLogger",
    "Trainer",
    "UnreliableWarning",
    "blackbox",
    "compare",
    "ladder",
    "sample",
]
