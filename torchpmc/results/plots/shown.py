"""What the figures show of each entry: its label, its quantiles and its true value."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cbook import is_math_text
from matplotlib.mathtext import MathTextParser

from ...core.errors import PMCError
from ..entries import Entry, entries, picked
from ..estimates import blocks
from ..record import Record
from .style import literal

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


class Shown(NamedTuple):
    """One entry. A periodic one is cut opposite its mean, so that its bulk is in one piece."""

    entry: Entry
    label: str
    mean: float
    quantiles: list[float]  # at LEVELS
    truth: float | None

    @property
    def axis_label(self) -> str:
        period = self.entry.period
        return f"{self.label} (mod {period[1] - period[0]:.4g})" if period else self.label

    def draws(self, result: Record) -> np.ndarray:
        return self.unwrapped(self.entry.column(result.values).double().cpu().numpy())

    def unwrapped(self, values: Any) -> Any:
        if self.entry.period is None:
            return values
        turn = self.entry.period[1] - self.entry.period[0]
        return values - turn * np.round((values - self.mean) / turn)


def describe(
    result: Record, found: Sequence[Entry], chosen: Sequence[Entry], truths: Any, labels: Any
) -> dict[Entry, Shown]:
    """The entries `chosen` from `found`, to which `truths` and `labels` in a list refer."""
    true = {k: _number(k, v) for k, v in _by_entry(result, found, truths, "truths").items()}
    texts = {k: _text(v) for k, v in _by_entry(result, found, labels, "labels").items()}
    statistics = [
        pair
        for block in blocks(result, chosen)
        for pair in zip(block.mean.tolist(), block.quantiles(LEVELS).T.tolist(), strict=True)
    ]
    described = {}
    for entry, (mean, quantiles) in zip(chosen, statistics, strict=True):
        each = Shown(entry, texts.get(entry) or literal(entry.label), mean, quantiles, None)
        truth = true.get(entry, math.nan)
        described[entry] = each._replace(
            quantiles=each.unwrapped(np.array(quantiles)).tolist(),
            truth=float(each.unwrapped(truth)) if math.isfinite(truth) else None,
        )
    return described


def _by_entry(result: Record, found: Sequence[Entry], given: Any, what: str) -> dict[Entry, Any]:
    if given is None:
        return {}
    groups = [("the entries shown", list(found), given)]
    if isinstance(given, Mapping):
        every = entries(result.values, None, result.annotations)
        groups = [(repr(name), picked(every, [name]), each) for name, each in given.items()]
    items: dict[Entry, Any] = {}
    for name, group, each in groups:
        flat = _flat(each)
        if isinstance(each, str) and len(group) > 1 and isinstance(given, Mapping):
            flat = [each + literal(entry.label.removeprefix(entry.name)) for entry in group]
        if len(flat) != len(group):
            raise PMCError(
                f"{what} has {len(flat):,} items for {name}, not {len(group):,}. Give one for each"
                f" entry, or a dict such as {{{found[0].label!r}: ...}}."
            )
        items |= {k: v for k, v in zip(group, flat, strict=True) if v is not None}
    return items


def _flat(items: Any) -> list[Any]:
    items = items.tolist() if hasattr(items, "tolist") else items
    if isinstance(items, str) or not isinstance(items, Iterable):
        return [items]
    return [each for item in items for each in _flat(item)]


def _number(entry: Entry, value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise PMCError(f"The truth of {entry.label} must be a number, not {value!r:.80}.") from None


def _text(label: Any) -> str:
    text = str(label)
    try:
        if is_math_text(text):
            MathTextParser("path").parse(text)
    except ValueError as error:
        raise PMCError(f"Matplotlib cannot typeset the label {text!r}: {error}") from None
    return text
