"""`complete` as the host calls it: any number of draws, in tiles of one size, on every core or device."""

import functools
import math
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Int

from .._base.capacity import take_rows
from .._base.compiled import compiled
from .._base.devices import at_once, gathered, num_cores, original_errors, over_devices
from .._base.noise import Seed
from .._base.threads import Staged, Threads
from .._targets.density import Density
from .._targets.host import HostTarget
from .annealing import Completed, Effort, LatentGaussian, Request, Schedule, complete
from .partition import Partition

_CPU_TILES = (64, 16)  # a tile waits for its slowest draw, so it is smaller where a Hessian takes many gradients
_MANY_PROBES = 16
_ACCELERATOR_NUMBERS = 2**25  # in the Hessians of one tile
_TIMED = 64  # fewer draws do not fill the cores


def complete_on_host(
    target: HostTarget, gaussian: LatentGaussian, schedule: Schedule, effort: Effort, seed: Seed, rows: Request
) -> Completed:
    mesh = target.mesh
    size = _tile_size(gaussian.partition) * (1 if mesh is None else mesh.size)
    fixed = target.density, *_typed((gaussian, schedule, effort), target.dtype), seed

    # Draws that are far out take more of Newton's steps, so they share tiles.
    n = len(rows.s)
    order = np.argsort(-np.sum(gaussian.correction.features(rows.s.T) ** 2, 0), kind="stable")
    rows = take_rows(rows, np.append(order, np.full(-n % size, order[-1])))
    rows = _typed(rows._replace(wanted=rows.wanted & (np.arange(len(rows.s)) < n)), target.dtype)
    tiles = [take_rows(rows, slice(first, first + size)) for first in range(0, n, size)]

    threaded = mesh is None and jax.default_backend() == "cpu" and not target.calls_host
    staged = Staged(_complete_as_columns, fixed, tiles[0]) if threaded else None
    began = time.monotonic()
    with original_errors(), Threads(num_cores()) as threads:
        if staged is None:
            fixed = jax.device_put(fixed) if mesh is None else fixed
            parts = [jax.device_get(at_once(_complete, mesh, *fixed, mesh, tile)) for tile in tiles]
        else:
            parts = [Completed(*(np.asarray(rows).T for rows in part)) for part in threads.each(staged, tiles)]
    completed = Completed(*(_in_order(order, pieces) for pieces in zip(*parts, strict=True)))

    seconds = time.monotonic() - began
    evaluations = completed.gradients.sum() * target.gradient_cost
    timed = evaluations and n >= _TIMED
    target.stopwatch.note(seconds, seconds / evaluations if timed else target.stopwatch.seconds_each)
    return completed


def _in_order(order: Int[np.ndarray, "n"], pieces: tuple[np.ndarray, ...]) -> np.ndarray:
    """The tiles' rows, put back where they came from with a single copy."""
    rows = np.empty((len(order), *pieces[0].shape[1:]))
    for number, piece in enumerate(pieces):
        places = order[number * len(piece) : (number + 1) * len(piece)]
        rows[places] = piece[: len(places)]
    return rows


def _typed(tree: Any, dtype: Any) -> Any:
    def typed(leaf: Any) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype({"f": dtype, "i": np.int32}.get(leaf.dtype.kind, leaf.dtype), copy=False)

    return jax.tree.map(typed, tree)


def _tile_size(partition: Partition) -> int:
    probes = partition.pattern.num_probes
    if jax.default_backend() == "cpu":
        return _CPU_TILES[probes > _MANY_PROBES]
    return 2 ** int(math.log2(np.clip(_ACCELERATOR_NUMBERS / probes / len(partition.slots), 32, 1024)))


def _complete_as_columns(*inputs: Any) -> Completed:
    """As they are computed, since each transposition would be a kernel to compile."""
    return jax.tree.map(jnp.transpose, complete(*inputs))


@compiled
def _complete(
    density: Density,
    gaussian: LatentGaussian,
    schedule: Schedule,
    effort: Effort,
    seed: Seed,
    mesh: Mesh | None,
    rows: Request,
) -> Completed:
    on_one_device = functools.partial(complete, density, gaussian, schedule, effort, seed)
    return gathered(over_devices(on_one_device, mesh)(rows), mesh)
