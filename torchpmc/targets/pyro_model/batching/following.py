"""Running a function that both branches and draws random numbers for many points at a time.

The whole batch is run once for each way through the branches, always from the same seed, and each
row keeps the results of the way that it takes itself. Up to any branch, the runs that reach it have
drawn the same numbers, so each row's draws have the distribution that they would have alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ....core.internals import all_rows, varies
from ....core.randomness import seeded


def by_way(
    run: Callable[[], dict[str, Tensor]], x: Tensor
) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
    """The numbers of the rows that take each way, and their results. `run` vmaps over `x`."""
    left = torch.ones(len(x), dtype=torch.bool, device=x.device)
    seed = int(torch.randint(2**31, (), device="cpu"))
    while left.any():
        with seeded(seed, device=x.device), _Following(left) as following:
            results = run()
        rows = following.rows.nonzero()[:, 0]
        yield rows, {name: column[rows] for name, column in results.items()}
        left = left & ~following.rows


class _Following(TorchFunctionMode):
    """Answers each `if` as the first of `rows` would, and keeps the rows that agree."""

    def __init__(self, rows: Tensor) -> None:
        super().__init__()
        self.rows = rows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "__bool__" and varies(args[0]) and args[0].numel() == 1:
            outcomes = all_rows(args[0]).flatten() != 0
            outcome = bool(outcomes[self.rows][0])
            self.rows = self.rows & (outcomes == outcome)
            return outcome
        return func(*args, **(kwargs or {}))
