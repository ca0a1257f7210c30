"""Share a black box's points among the workers of any kind of pool."""

import multiprocessing.pool
import os
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .worker import Answers, take

_PIECES_PER_WORKER = 4  # evens out the workers' loads without a message for every point
_MIN_PIECES = 16
_SECONDS_BETWEEN_LOOKS = 0.2


def share_out(executor: Any, work: Callable[[PyTree], Answers], points: PyTree) -> Answers:
    n = len(jax.tree.leaves(points)[0])
    count = min(n, max(_PIECES_PER_WORKER * _num_workers(executor), _MIN_PIECES))
    try:
        pieces = [take(points, rows) for rows in np.array_split(np.arange(n), count)]
        return Answers.joined(_map(executor, work, pieces))
    except Exception as error:
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            error.add_note(
                "A worker of the black box's pool died, as happens when compiled code crashes or memory runs out. "
                "Start a new pool. With checkpoint=, sample then goes on from the work so far"
            )
        raise


def _is_dask(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "nthreads")


def _num_workers(executor: Any) -> int:
    if _is_dask(executor):
        return sum(executor.nthreads().values())
    counts = (getattr(executor, name, None) for name in ("_max_workers", "num_workers", "_processes", "size"))
    return next((count for count in counts if isinstance(count, int)), os.cpu_count() or 1)


def _map(executor: Any, work: Callable, pieces: list) -> list:
    if _is_dask(executor):  # it would otherwise hash every piece, and answer a repeated one from memory
        return executor.gather(executor.map(work, pieces, pure=False))
    if type(executor) is multiprocessing.pool.Pool:
        return _watched(executor, work, pieces)
    return [piece.result() if hasattr(piece, "result") else piece for piece in executor.map(work, pieces)]


def _watched(pool: Any, work: Callable, pieces: list) -> list:
    """This pool replaces a dead worker, and then waits for ever for the piece that it had."""
    workers = set(pool._pool)
    pending = pool.map_async(work, pieces, 1)
    while not pending.ready():
        workers.update(pool._pool)
        codes = [worker.exitcode for worker in workers if worker.exitcode]
        if codes:
            raise BrokenProcessPool(f"a process of the pool ended with exit code {codes[0]}")
        pending.wait(_SECONDS_BETWEEN_LOOKS)
    return pending.get()
