"""Population Monte Carlo on PyTorch: posteriors and evidence with honest error bars."""

from .adaptation import MinimumVariance, MixtureEM, MixtureWeights
from .auto.sample import sample
from .core.errors import PMCError, PMCWarning, UnreliableWarning
from .engine.batch import Reuse
from .kernels import Conditional, KernelMixture, MultivariateStudentT, RandomWalk, ladder
from .results import Result, compare
from .targets import Posterior, PyroTarget, Target, blackbox
from .training.callback import Callback
from .training.checkpoint import Checkpoint
from .training.progress import ProgressBar
from .training.signals import StopOnSignal
from .training.tensorboard import TensorBoardLogger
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
