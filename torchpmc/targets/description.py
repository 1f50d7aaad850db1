"""What a target says about itself beyond its density."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from ..core.errors import PMCError


class Columns(NamedTuple):
    """The unconstrained coordinates of one parameter."""

    span: slice
    constrained: bool  # whether its support is narrower than the real numbers


@dataclass(frozen=True)
class Annotations:
    """How to read a target's `values`. A result keeps these, also in its file.

    Attributes:
        periodic: The (low, high) ends of one turn, by parameter name or entry label.
        dims: The name of each axis of a site, such as its plates; None where it has none.
        labels: The text that stands for each index of an axis, by the axis's name.
        observed: A digest of each observed site's data, by the site's name.
    """

    periodic: dict[str, tuple[float, float]] = field(default_factory=dict)
    dims: dict[str, tuple[str | None, ...]] = field(default_factory=dict)
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)
    observed: dict[str, str] = field(default_factory=dict)


def checked_names(names: Iterable[str], size: int) -> tuple[str, ...]:
    """`names` as a tuple, if they are `size` different strings."""
    listed = (
        tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    )
    if not all(isinstance(name, str) and name for name in listed) or not (
        len(listed) == len(set(listed)) == size
    ):
        raise PMCError(
            f"names must be {size} different strings, one for each coordinate, not {listed!r:.200}."
        )
    return listed
