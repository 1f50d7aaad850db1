"""Draws for ArviZ, which knows nothing of weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import PMCError, UnreliableWarning, warn, whole_number
from ..core.files import PathLike, atomic_path
from ..core.ranks import is_main_process
from .extras import require_extra
from .record import Record, equal_weight_rows


def convert(result: Record, n: int | None, log_likelihood: bool | None, predictive: bool) -> Any:
    """`n` equal-weight draws of `result`, from torch's generator."""
    arviz = require_extra("arviz", "arviz", "to_arviz")
    import xarray

    if log_likelihood or predictive:
        raise PMCError("Only the posterior can be exported.")
    rows = _rows(result, n)
    variables = {}
    for name, label in _labels(result.values).items():
        draws = result.values[name][rows].cpu().numpy()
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


def write(data: Any, path: PathLike) -> None:
    """Save what `convert` gave; under `torchrun`, only on rank 0."""
    for module in ("h5netcdf", "h5py"):
        require_extra(module, "arviz", "to_netcdf")
    if is_main_process():
        with atomic_path(path) as temporary:
            data.to_netcdf(str(temporary), engine="h5netcdf")


def _rows(result: Record, n: int | None) -> Tensor:
    """The rows `[chain, draw]` to export."""
    count, device = len(result.log_weights), result.log_weights.device
    if chains := result.num_chains:
        length = count // chains
        kept = length if n is None else min(length, -(-whole_number("n", n) // chains))
        steps = torch.arange(kept, device=device) * length // kept
        return steps * chains + torch.arange(chains, device=device)[:, None]
    rows = equal_weight_rows(result, max(1000, round(2 * result.ess)) if n is None else n)
    # Shuffled copies would pass for independent draws. Side by side, they show as autocorrelation,
    # and ArviZ's error becomes sqrt(Σ copies² (h - mean)²) / n: the true one, for any n.
    places = torch.randperm(count, device=device)
    return rows[places[rows].argsort()][None]


def _attributes(result: Record) -> dict[str, Any]:
    """Numbers and strings only, so that they survive `to_netcdf`."""
    numbers = ("log_evidence", "log_evidence_se", "ess", "pareto_k", "num_evaluations")
    return {name: getattr(result, name) for name in numbers} | {
        "inference_library": "torchpmc",
        "method": result.method,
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
