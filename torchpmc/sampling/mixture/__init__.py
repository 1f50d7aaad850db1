"""The method "mixture": a Student-t mixture over all coordinates, adapted by EM."""

from .search_stage import search
from .stages import check, draw, fit

__all__ = ["check", "draw", "fit", "search"]
