"""The method "conditional": the mixture draws the globals, and a normal given them the effects."""

from ..mixture import review
from .search_stage import search
from .stages import check, draw, fit

__all__ = ["check", "draw", "fit", "review", "search"]
