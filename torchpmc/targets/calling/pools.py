"""Sharing tasks out over an executor, or over any pool that has `map`."""

from __future__ import annotations

import multiprocessing.pool
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, ProcessPoolExecutor
from typing import Any, TypeVar

from ...core.errors import PMCError

_T = TypeVar("_T")


def check_pool(pool: Any, function: Callable[..., Any], argument: str) -> None:
    """Refuse what is no pool, and a function that cannot reach a pool's processes."""
    if isinstance(pool, type) or not (hasattr(pool, "submit") or hasattr(pool, "map")):
        raise PMCError(
            f"{argument} must be an executor or a pool with a `map` method, such as"
            f" ProcessPoolExecutor(4) or multiprocessing.Pool(4), not {pool!r:.80}."
        )
    processes = isinstance(pool, (ProcessPoolExecutor, multiprocessing.pool.Pool))
    if processes and not isinstance(pool, multiprocessing.pool.ThreadPool):
        try:
            pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise PMCError(
                f"A process pool cannot be sent {function!r:.80} ({error}). Define the function at"
                " the top level of a module, and give it its data with functools.partial."
            ) from None


def spread(pool: Any, work: Callable[[Any], _T], tasks: Sequence[Any]) -> list[_T]:
    """`work(task)` for each task, in order."""
    if not hasattr(pool, "submit"):
        return list(pool.map(work, tasks))
    futures = []
    try:
        for task in tasks:
            futures.append(pool.submit(work, task))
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
