"""What a run returns, and everything made from it: tables, files, pictures and comparisons."""

from .comparison import compare
from .result import Result

__all__ = ["Result", "compare"]
