"""The method "hamiltonian": Markov chains for the posterior, and annealing for the evidence."""

from .search_stage import search
from .stages import check, draw, fit

__all__ = ["check", "draw", "fit", "search"]
