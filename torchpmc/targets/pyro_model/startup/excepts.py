"""Finding out whether a model has its own plan for a failed factorisation."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ...calling.guards import Guard
from ..enumeration.sequential import first_option
from ..joint import Joint

_TRIED = 4  # each takes a run of the model


def catches_failures(joint: Joint, factorisations: int) -> bool:
    """Whether the model has its own `except` around one of its first or last factorisations."""
    numbers = range(1, factorisations + 1)
    for number in {*numbers[:_TRIED], *numbers[-_TRIED:]}:
        guard = _FailingFactorisation(joint.program.like, number)
        try:
            with joint.program.conditions(guard):
                joint.run(joint.example.clone(), first_option)
        except Exception as error:
            if error is guard.error:
                continue
        return True
    return False


class _FailingFactorisation(Guard):
    """Makes the factorisation of this number fail, to see whether the model catches that."""

    def __init__(self, like: Tensor, number: int) -> None:
        super().__init__(like, checks=[])
        self.error = torch.linalg.LinAlgError("the matrix is not positive-definite")  # type: ignore[attr-defined]
        self._number = number

    def _factorise(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        if self.factorisations == self._number:
            raise self.error
        return super()._factorise(func, *args, **kwargs)
