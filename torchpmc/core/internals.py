"""All that the package assumes of torch and Pyro beyond their public interfaces.

`tests/core/test_internals.py` tests each assumption. Where one fails, the function here gives a
plainer answer, which costs speed and no accuracy.
"""

from __future__ import annotations

from typing import Any

from torch import Tensor

try:
    from torch._C._functorch import is_batchedtensor as _is_batched
except ImportError:
    _is_batched = None  # type: ignore[assignment]


def varies(tensor: Tensor) -> bool:
    """Whether, under `torch.vmap`, the tensor has a value of its own for each point."""
    if _is_batched is not None:
        return _is_batched(tensor)
    try:
        tensor.data_ptr()
    except RuntimeError:  # it has no storage
        return not tensor.is_sparse
    return False


def given_as_logits(distribution: Any) -> bool:
    """Whether a distribution that takes `probs` or `logits` was made from the latter."""
    held = vars(distribution)
    if "probs" in held and "logits" in held:  # it has since worked the other out
        return held.get("_param") is held["logits"]
    return "logits" in held
