"""Transition kernels and their mixture."""

from .kernel import Conditional, Independent, Kernel, RandomWalk, ladder
from .mixture import KernelMixture
from .student import MultivariateStudentT

__all__ = [
    "Conditional",
    "Independent",
    "Kernel",
    "KernelMixture",
    "MultivariateStudentT",
    "RandomWalk",
    "ladder",
]
