"""What a run returns, and everything made from it: tables, files, pictures and comparisons."""

from .comparison import compare
from .plots import plot_prior
from .result import Result

__all__ = ["Result", "compare", "plot_prior"]
