"""NumPy functions as batched log densities, optionally spread over an executor."""

from __future__ import annotations

import math
import pickle
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Executor, ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.errors import PMCError
from ..core.randomness import handed_back
from .calling.failures import is_numerical

# Tasks for each batch. Fixed, so that results do not depend on the number of workers.
_POINTWISE_TASKS = 256
_VECTORIZED_TASKS = 32


def blackbox(
    fn: Callable[[Any], Any], *, vectorized: bool = False, executor: Executor | None = None
) -> Callable[[Any], Tensor]:
    """Turn a NumPy function into a batched log density for `Target` or `Posterior`.

    `fn` takes one point, a float64 array `[dim]`, and returns a number; with `vectorized` it takes
    `[N, dim]` and returns `[N]`. Under a dict of priors it takes a dict of such arrays. Any
    `concurrent.futures.Executor` may share the work; it stays yours to shut down.

    >>> blackbox(lambda point: -point @ point)(torch.ones(1, 2))
    tensor([-2.])
    """
    if not callable(fn):
        raise PMCError(f"blackbox needs a function, not {fn!r:.80}.")
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise PMCError(
            "executor must be a concurrent.futures.Executor, such as ProcessPoolExecutor(4), not"
            f" {executor!r:.80}."
        )
    if isinstance(executor, ProcessPoolExecutor):
        try:
            pickle.dumps(fn)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise PMCError(
                f"A process pool cannot be sent {fn!r:.80} ({error}). Define the function at the"
                " top level of a module, and give it its data with functools.partial."
            ) from None
    return Blackbox(fn, vectorized, executor)


@dataclass(frozen=True)
class Blackbox:
    """What `blackbox` returns."""

    function: Callable[[Any], Any]
    vectorized: bool
    executor: Executor | None

    def __call__(self, points: Tensor | dict[str, Tensor]) -> Tensor:
        like = points if isinstance(points, Tensor) else next(iter(points.values()))
        if not len(like):
            return like.new_empty(0)
        arrays = _each(points, lambda part: part.detach().cpu().double().numpy().copy())
        if self.executor is None:
            outcomes = [_evaluate(self.function, self.vectorized, arrays, len(like))]
        else:
            with handed_back():  # a worker thread may itself use this package
                outcomes = self._spread(self.executor, arrays, len(like))
        errors = [error for _, error in outcomes if error is not None]
        if len(errors) == len(outcomes):
            raise errors[0]  # every point failed; the target decides whether that is a bug
        return torch.from_numpy(np.concatenate([logs for logs, _ in outcomes])).to(like)

    def _spread(self, executor: Executor, arrays: Any, count: int) -> list[Any]:
        size = math.ceil(count / (_VECTORIZED_TASKS if self.vectorized else _POINTWISE_TASKS))
        futures = []
        try:
            for start in range(0, count, size):
                task = _rows(arrays, slice(start, start + size)), min(size, count - start)
                futures.append(executor.submit(_evaluate, self.function, self.vectorized, *task))
            return [future.result() for future in futures]
        except (BrokenExecutor, CancelledError) as error:
            raise PMCError(
                "A worker of the blackbox's executor died or was stopped, perhaps by a crash or"
                f" for lack of memory ({error!r}). Run without the executor to find the cause,"
                " then start a new one."
            ) from error
        finally:
            for future in futures:
                future.cancel()


def _evaluate(
    function: Callable[[Any], Any], vectorized: bool, arrays: Any, count: int
) -> tuple[np.ndarray, Exception | None]:
    """The log densities, and the error if every point failed numerically."""
    if vectorized:
        return _numbers(function(arrays), (count,)), None
    logs, failures, last = np.full(count, math.nan), 0, None
    for row in range(count):
        try:
            logs[row] = _numbers(function(_rows(arrays, row)), ())
        except Exception as error:
            if not is_numerical(error):
                raise
            failures, last = failures + 1, error
    return logs, last if failures == count else None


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
