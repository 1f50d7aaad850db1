"""Checking the keys of a config's sections."""

from __future__ import annotations

import difflib
import inspect
import json
from collections.abc import Callable, Iterable
from typing import Any

from ..core.errors import PMCError


def nearest(name: str, known: Iterable[str]) -> str:
    """A sentence that points to the closest known name, or lists them."""
    by_lower = {each.lower(): each for each in known}
    close = difflib.get_close_matches(name.lower(), by_lower, n=1)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"The choices are: {', '.join(list(by_lower.values())[:30]) or 'none'}."


def section(value: Any, where: str, known: Iterable[str] | None = None) -> dict[str, Any]:
    """A copy of a mapping, whose keys must all be `known`. An empty section counts as {}."""
    if value is not None and not isinstance(value, dict):
        raise PMCError(f"{where or 'A config'} must hold `key: value` lines, not {value!r:.60}.")
    for key in value or {}:
        if known is not None and key not in known:
            raise PMCError(f"Unknown key {joined(where, key)!r}. {nearest(key, known)}")
    return dict(value or {})


def require(keys: Iterable[str], given: Iterable[str], where: str) -> None:
    for key in keys:
        if key not in given:
            raise PMCError(f"The key {joined(where, key)!r} is missing. Add it.")


def one_of(where: str, value: Any, choices: tuple[Any, ...]) -> Any:
    """`value`, which must be None or one of the choices."""
    if value is not None and value not in choices:
        *others, last = (json.dumps(choice) for choice in choices)
        raise PMCError(f"{where} must be {', '.join(others)} or {last}, not {value!r:.60}.")
    return value


def texts(value: Any, where: str) -> list[str]:
    """A list of names or labels. YAML has already turned a bare `no` into something else."""
    if not isinstance(value, list) or any(type(item) not in (str, int, float) for item in value):
        raise PMCError(
            f"{where} must be a list of texts, not {value!r:.60}. Put yes, no and null in quotes."
        )
    return [str(item) for item in value]


def joined(where: str, key: object) -> str:
    return f"{where}.{key}" if where else str(key)


def parameters(function: Callable[..., Any]) -> tuple[dict[str, Any], bool]:
    """The named parameters with their defaults (`REQUIRED` if none), and whether any name goes."""
    forward = None if isinstance(function, type) else getattr(function, "forward", None)
    try:
        every = inspect.signature(forward or function).parameters.values()
    except (TypeError, ValueError):  # written in C
        return {}, True
    named = {p.name: p.default for p in every if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    return named, any(p.kind is p.VAR_KEYWORD for p in every)


REQUIRED = inspect.Parameter.empty
