"""Forms of the operations that raise for a whole batch when one matrix is bad."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor


def nan_where(failed: Tensor, result: Any) -> Any:
    """A factorisation's result, with NaN for the matrices that failed."""
    if not isinstance(result, Tensor):
        return type(result)([nan_where(failed, part) for part in result])
    return result.masked_fill(failed[(..., *[None] * (result.dim() - failed.dim()))], math.nan)


def _by_status(function: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[Tensor, Any]:
    result, status = function(*args, **kwargs)
    return status != 0, result


def _if_finite(
    function: Callable[..., Any], matrix: Tensor, *args: Any, **kwargs: Any
) -> tuple[Tensor, Any]:
    failed = ~matrix.isfinite().flatten(-2).all(-1)
    return failed, function(matrix.masked_fill(failed[..., None, None], 0), *args, **kwargs)


WITH_STATUS: dict[Any, Callable[..., tuple[Tensor, Any]]] = {
    torch.linalg.cholesky: partial(_by_status, torch.linalg.cholesky_ex),
    torch.linalg.inv: partial(_by_status, torch.linalg.inv_ex),
    torch.inverse: partial(_by_status, torch.linalg.inv_ex),
    Tensor.inverse: partial(_by_status, torch.linalg.inv_ex),
    torch.linalg.solve: partial(_by_status, torch.linalg.solve_ex),
    **{
        function: partial(_if_finite, function)
        for function in (
            getattr(torch.linalg, name) for name in ("eigh", "eigvalsh", "svd", "pinv")
        )
    },
}
"""By the operation: a form that returns which matrices failed, and the result."""
