"""Reading checkpoints of earlier formats."""

from __future__ import annotations

from typing import Any

from torch import Tensor

Stored = tuple[dict[str, Tensor], dict[str, Any]]


def migrated(tensors: dict[str, Tensor], meta: dict[str, Any]) -> Stored:
    """The content of a checkpoint in the present format."""
    if "memory" not in meta:
        tensors, meta = _from_format_1(tensors, meta)
    return (tensors, meta) if "failed_mass" in meta else _from_format_2(tensors, meta)


def _from_format_2(tensors: dict[str, Tensor], meta: dict[str, Any]) -> Stored:
    """Format 2 kept only the last search's modes, in the space that the mixture drew."""
    meta["failed_mass"] = float(meta["num_failures"] > 0)
    if not (old := meta["memory"]):
        return tensors, meta
    kept = {name: tensors.pop(name) for name in list(tensors) if name.startswith("memory.")}
    particles = tensors[f"batch{len(meta['batches']) - 1}.particles"]
    points = kept.get("memory.mode_points", particles[:0]).double()
    if meta["effects"] and len(points):
        whole = particles[:1].double().repeat(len(points), 1)
        points = whole.index_copy(1, tensors["effects.columns"], points)
    tensors["memory.record.points"] = points
    for new, name in (("heights",) * 2, ("log_masses", "masses"), ("stands_for",) * 2):
        tensors[f"memory.record.{new}"] = kept.get(
            f"memory.mode_{name}", points.new_zeros(len(points))
        )
    survey = {name: name for name in ("improper", "multimodal", "too_coarse", "noise")} | {
        "cut_short": "search_cut_short",
        "resolution": "search_resolution",
        "least_log_evidence": "tempered_floor",
        "frugal": "costly",
    }
    progress = ("stage", "rounds", "refits", "fresh", "checks", "missed", "cost")
    chosen = meta["identity"].get("method") or old["method"] == "hamiltonian"
    meta["memory"] = (
        {"methods": [old["method"], *["hamiltonian"] * (not chosen and bool(old.get("tried")))]}
        | {name: old[name] for name in progress if name in old}
        | {f"survey.{new}": old[name] for new, name in survey.items() if name in old}
    )
    return tensors, meta


def _from_format_1(tensors: dict[str, Tensor], meta: dict[str, Any]) -> Stored:
    """Format 1 kept the state of `sample` as a callback's, and had no name for its stage."""
    meta |= {"memory": {}, "valid_from": 0, "verified": 0, "effects": None, "chains": None}
    if (policy := meta["callbacks"].pop("Policy0", None)) is None:
        return tensors, meta
    memory = policy["memory"]
    memory["checks"] = memory.pop("audits")
    meta["memory"] = memory | {
        "method": "mixture",
        "stage": "check" if meta["num_frozen"] else "fit",
    }
    for key in ("points", "heights", "masses"):
        tensors[f"memory.mode_{key}"] = tensors.pop(f"callback.Policy0.{key}")
    for key in ("kernel '0'", "adaptation", "weighting", "resampling"):
        meta["identity"].pop(key, None)
    for records in (meta["kernels"], *(batch["kernels"] for batch in meta["batches"])):
        for record in records:
            record["name"] = record["name"].replace("guard", "defensive")
    return tensors, meta
