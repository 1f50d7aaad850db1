"""Draws for ArviZ, which knows nothing of weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import UnreliableWarning, warn
from .extras import require_extra

if TYPE_CHECKING:
    from .result import Result


def convert(result: Result, rows: Tensor) -> Any:
    """The resampled `rows` of `result` as one chain."""
    arviz = require_extra("arviz", "arviz", "to_arviz")
    import xarray

    # Shuffled copies would pass for independent draws. Side by side, they show as autocorrelation,
    # and ArviZ's error becomes sqrt(Σ copies² (h - mean)²) / n: the true one, for any n.
    places = torch.randperm(len(result.log_weights), device=rows.device)
    rows = rows[places[rows].argsort()]
    variables = {}
    for name, label in _labels(result.values).items():
        draws = result.values[name][rows].cpu().numpy()[None]
        draws = draws.astype(np.int8) if draws.dtype == bool else draws  # quantiles need numbers
        variables[label] = (["chain", "draw", *_dimensions(label, draws.ndim - 2)], draws)
    attrs = _attributes(result)
    posterior = xarray.Dataset(variables, attrs=attrs)
    posterior = posterior.assign_coords({k: np.arange(n) for k, n in posterior.sizes.items()})
    if not result.reliable:
        message = "ArviZ will not show that this result is not reliable. "
        warn(message + " ".join(result.reasons), UnreliableWarning)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=posterior, attrs=attrs)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attrs), "posterior": posterior})


def _attributes(result: Result) -> dict[str, Any]:
    """Numbers and strings only, so that they survive `to_netcdf`."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "pareto_k", "num_evaluations")
    return {name: getattr(result, name) for name in numbers} | {
        "inference_library": "torchpmc",
        "reliable": int(result.reliable),
        "reasons": " ".join(result.reasons),
        "improper_priors": ", ".join(result.improper_priors),
    }


def _dimensions(name: str, count: int) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(count)]


def _labels(values: Mapping[str, Tensor]) -> dict[str, str]:
    """Each parameter's name in xarray, where a dimension's name or a slash will not do."""
    reserved = {"chain", "draw"}.union(*(_dimensions(k, v.dim() - 1) for k, v in values.items()))
    labels: dict[str, str] = {}
    for name in values:
        label = name.replace("/", "_")
        while label in reserved or (label != name and label in values):
            label += "_"
        if label != name:
            warn(f"ArviZ cannot hold a parameter named {name!r}, so it is called {label!r} there.")
        labels[name] = label
        reserved.add(label)
    return labels
