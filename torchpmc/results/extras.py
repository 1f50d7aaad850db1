"""Importing the optional libraries."""

from __future__ import annotations

import importlib
from types import ModuleType

from ..core.errors import PMCError


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise PMCError(
            f"{purpose} needs {module}, which could not be imported ({error}). Install it with"
            f' `pip install {module}`, or with `pip install ".[{extra}]"` in a torchpmc checkout.'
        ) from error
