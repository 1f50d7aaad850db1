"""NumPy functions as batched log densities, optionally spread over a pool of workers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.randomness import handed_back
from .calling.derived import Arrays, fill, require_rows, split_outputs
from .calling.failures import is_numerical
from .calling.pools import check_pool, spread

# Tasks for each batch. Fixed, so that results do not depend on the number of workers.
_POINTWISE_TASKS = 256
_VECTORIZED_TASKS = 32


def blackbox(
    fn: Callable[[Any], Any], *, vectorized: bool = False, executor: Any = None, pool: Any = None
) -> Blackbox:
    """Turn a NumPy function into a batched log density for `Target` or `Posterior`.

    `fn` takes one point, a float64 array `[dim]`, and returns a number; with `vectorized` it takes
    `[N, dim]` and returns `[N]`. Under a dict of priors it takes a dict of such arrays. It may
    return `(log_density, derived values)`. A `concurrent.futures.Executor`, or any pool with `map`,
    shares the work, as `executor` or as `pool`; it stays yours to shut down.

    >>> blackbox(lambda point: -point @ point)(torch.ones(1, 2))
    tensor([-2.])
    """
    if not callable(fn):
        raise PMCError(f"blackbox needs a function, not {fn!r:.80}.")
    if executor is not None and pool is not None:
        raise PMCError("executor and pool are two names for one argument. Give only one.")
    workers, argument = (executor, "executor") if pool is None else (pool, "pool")
    if workers is not None:
        check_pool(workers, fn, argument)
    return Blackbox(fn, vectorized, workers)


class _Outcome(NamedTuple):
    logs: np.ndarray
    derived: Arrays
    error: Exception | None  # if every point failed numerically


@dataclass(frozen=True)
class Blackbox:
    """What `blackbox` returns."""

    function: Callable[[Any], Any]
    vectorized: bool
    executor: Any

    def __call__(self, points: Tensor | dict[str, Tensor]) -> Any:
        """The log densities, paired with a dict of derived values if the function gives any."""
        like = points if isinstance(points, Tensor) else next(iter(points.values()))
        count = len(like)
        if not count:
            return like.new_empty(0)
        arrays = _each(points, lambda part: part.detach().cpu().double().numpy().copy())
        work = partial(_evaluate, self.function, self.vectorized)
        if self.executor is None:
            parts, outcomes = [slice(0, count)], [work((arrays, count))]
        else:
            size = math.ceil(count / (_VECTORIZED_TASKS if self.vectorized else _POINTWISE_TASKS))
            parts = [slice(start, min(start + size, count)) for start in range(0, count, size)]
            tasks = [(_rows(arrays, part), part.stop - part.start) for part in parts]
            with handed_back():  # a worker thread may itself use this package
                outcomes = spread(self.executor, work, tasks)
        errors = [outcome.error for outcome in outcomes if outcome.error is not None]
        if len(errors) == len(outcomes):
            raise errors[0]  # every point failed; the target decides whether that is a bug
        logs = torch.from_numpy(np.concatenate([outcome.logs for outcome in outcomes])).to(like)
        derived: Arrays = {}
        for part, outcome in zip(parts, outcomes, strict=True):
            fill(derived, count, part, outcome.derived)
        return (logs, derived) if derived else logs


def _evaluate(function: Callable[[Any], Any], vectorized: bool, task: tuple[Any, int]) -> _Outcome:
    arrays, count = task
    if vectorized:
        result, derived = split_outputs(function(arrays), batched=True)
        require_rows(derived, count)
        return _Outcome(_numbers(result, (count,)), derived, None)
    logs, derived, failures, last = np.full(count, math.nan), {}, 0, None
    for row in range(count):
        try:
            result = function(_rows(arrays, row))
        except Exception as error:
            if not is_numerical(error):
                raise
            failures, last = failures + 1, error
            continue
        if not isinstance(result, float):
            result, values = split_outputs(result, batched=False)
            result = _numbers(result, ())
            if result > -math.inf:  # beside -inf, scripts often put a stand-in of any shape
                fill(derived, count, row, values, batched=False)
        logs[row] = result
    return _Outcome(logs, derived, last if failures == count else None)


def _numbers(result: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(result)
    if array.dtype.kind in "fiu" and (array.shape == shape or (not shape and array.size == 1)):
        return array.astype(np.float64).reshape(shape)
    wanted = f"shape [{shape[0]}] for {shape[0]} points" if shape else "one number for one point"
    got = f"shape {list(array.shape)}" if array.dtype.kind in "fiu" else f"{result!r:.80}"
    raise PMCError(
        f"With vectorized={bool(shape)}, the blackbox function must return {wanted}, but it"
        f" returned {got}. Return the summed log density, or change `vectorized`."
    )


def _rows(arrays: Any, rows: int | slice) -> Any:
    return _each(arrays, lambda part: part[rows])


def _each(points: Any, convert: Callable[[Any], Any]) -> Any:
    if isinstance(points, dict):
        return {name: convert(part) for name, part in points.items()}
    return convert(points)
