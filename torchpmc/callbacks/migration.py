"""Reading checkpoints of earlier formats."""

from __future__ import annotations

from typing import Any

from torch import Tensor

Stored = tuple[dict[str, Tensor], dict[str, Any]]


def migrated(tensors: dict[str, Tensor], meta: dict[str, Any]) -> Stored:
    """The content of a checkpoint in the present format."""
    return (tensors, meta) if "memory" in meta else _from_format_1(tensors, meta)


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
