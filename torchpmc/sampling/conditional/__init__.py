"""The method "conditional": the mixture draws the globals, and a kernel given them the effects."""

from .search_stage import search
from .stages import check, draw, fit

__all__ = ["check", "draw", "fit", "search"]
