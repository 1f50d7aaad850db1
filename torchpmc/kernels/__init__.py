"""Transition kernels and their mixture."""

from .hamiltonian import Hamiltonian
from .kernel import Conditional, Independent, Kernel, RandomWalk, ladder
from .mixture import KernelMixture
from .student import MultivariateStudentT

__all__ = [
    "Conditional",
    "Hamiltonian",
    "Independent",
    "Kernel",
    "KernelMixture",
    "MultivariateStudentT",
    "RandomWalk",
    "ladder",
]
