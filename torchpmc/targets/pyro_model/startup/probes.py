"""A guard that finds out whether a model has its own plan for a failed factorisation."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...calling.guards import Guard


class FailingFactorisation(Guard):
    """Makes the factorisation of this number fail, to see whether the model catches that."""

    def __init__(self, like: Tensor, number: int) -> None:
        super().__init__(like, checks=[])
        self.error = torch.linalg.LinAlgError("the matrix is not positive-definite")  # type: ignore[attr-defined]
        self._number = number

    def _factorise(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if self.factorisations == self._number:
            raise self.error
        return super()._factorise(func, *args, **kwargs)
