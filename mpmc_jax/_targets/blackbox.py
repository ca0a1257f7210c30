"""Any Python function as a log density, called directly, or on the host from inside a compiled program."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.devices import CALLBACK_ERRORS
from .._base.inputs import as_args, is_traced

BLACKBOX_TAG = "mpmc_blackbox"
_PIECES_PER_CORE = 4  # evens out the workers' loads without a message for every point
_MIN_PIECES = 16


def blackbox(fn: Callable, vectorized: bool = False, executor: Any = None) -> Callable:
    """Wrap a NumPy, SciPy or compiled log density so that it can be passed as `logdensity_fn`.

    Args:
        fn: called as `fn(position, *args)` with NumPy arrays. It is never called outside the bounds or on padding.
            An exception that it raises reaches you with a note of the point.
        vectorized: `fn` takes positions with a leading axis and returns one value for each.
        executor: anything with a `map` method, such as a thread or process pool, an mpi4py pool or a Dask client.
            For processes, `fn` must be picklable.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function; got {type(fn).__name__}")
    if executor is not None and not callable(getattr(executor, "map", None)):
        raise TypeError(
            f"executor must have a map method, as a ProcessPoolExecutor does; got {type(executor).__name__}"
        )
    return Blackbox(fn, bool(vectorized), executor)


@dataclasses.dataclass(frozen=True, eq=False)
class Blackbox:
    fn: Callable
    vectorized: bool
    executor: Any

    def __call__(self, position: PyTree, *args: Any) -> Float[Array, ""]:
        position = jax.tree.map(jnp.asarray, position)
        result = jax.ShapeDtypeStruct((), jnp.result_type(*jax.tree.leaves(position), float))
        if not is_traced((position, args)):  # a direct call needs no program
            points = jax.tree.map(lambda leaf: np.asarray(leaf)[None], position)
            return jnp.asarray(self.evaluate(points, on_host(args))[0], result.dtype)
        leaves, structure = jax.tree.flatten(args)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        ranks = tuple(map(jnp.ndim, jax.tree.leaves((position, arrays))))

        def mpmc_blackbox(position: PyTree, arrays: list) -> Array:  # the name is BLACKBOX_TAG
            # Plain values only, so that wrapping one function twice gives one program.
            host = functools.partial(_callback, tuple(vars(self).values()), ranks, static, structure, result.dtype)
            return jax.pure_callback(host, result, position, arrays, vmap_method="expand_dims")

        return jax.jit(mpmc_blackbox)(position, arrays)

    def evaluate(self, points: PyTree, args: tuple) -> Float[np.ndarray, "n"]:
        """The values at points along a first axis."""
        work, n = functools.partial(_call, self.fn, self.vectorized, args), len(jax.tree.leaves(points)[0])
        if self.executor is None:
            return work(points)
        workers = getattr(self.executor, "_max_workers", None) or getattr(self.executor, "num_workers", None)
        count = min(n, max(_PIECES_PER_CORE * (workers or os.cpu_count() or 1), _MIN_PIECES))
        pieces = [_take(points, rows) for rows in np.array_split(np.arange(n), count)]
        # A Dask client's map returns futures, where the others return values.
        done = [piece.result() if hasattr(piece, "result") else piece for piece in self.executor.map(work, pieces)]
        return np.concatenate(done)


def on_host(args: Any) -> tuple:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, as_args(args))


def _callback(box: tuple, ranks: tuple, static: tuple, structure: Any, dtype: np.dtype, *inputs: PyTree) -> np.ndarray:
    # XLA calls from its own threads, so the waiting driver is known only when there is just one.
    waiting = list(CALLBACK_ERRORS.values())
    inputs = jax.tree.map(np.asarray, inputs)
    own_ranks = jax.tree.unflatten(jax.tree.structure(inputs), ranks)
    batch = np.broadcast_shapes(*_batch_shapes(inputs, own_ranks))

    def evaluate(points: PyTree, arrays: list) -> np.ndarray:
        args = structure.unflatten(
            [other if array is None else array for array, other in zip(arrays, static, strict=True)]
        )
        return Blackbox(*box).evaluate(points, args)

    try:
        if len(waiting) != 1 or not waiting[0]:
            return _by_dataset(evaluate, inputs, own_ranks, batch).astype(dtype)
    except BaseException as error:
        if len(waiting) != 1:
            raise RuntimeError(f"{error!r}. " + " ".join(getattr(error, "__notes__", ()))) from error
        waiting[0].append(error)
    return np.full(batch, np.nan, dtype)


def _by_dataset(evaluate: Callable, inputs: PyTree, ranks: PyTree, batch: tuple[int, ...]) -> np.ndarray:
    """Positions vary along all of vmap's axes, and data along some or none: one group for each dataset."""
    position, arrays = inputs
    position = jax.tree.map(lambda a, r: np.broadcast_to(a, batch + a.shape[a.ndim - r :]), position, ranks[0])
    wanted = np.ones(batch, bool)
    for leaf in jax.tree.leaves(position):
        wanted &= np.isfinite(leaf).reshape(*batch, -1).all(-1)
    datasets = np.broadcast_shapes((1,) * len(batch), *_batch_shapes(arrays, ranks[1]))
    values = np.full(batch, np.nan)
    for index in np.ndindex(datasets):
        chosen = np.zeros(batch, bool)
        chosen[tuple(i if size > 1 else slice(None) for i, size in zip(index, datasets, strict=True))] = True
        chosen &= wanted
        if chosen.any():
            values[chosen] = evaluate(_take(position, chosen), _dataset(arrays, index))
    return values


def _batch_shapes(tree: PyTree, ranks: PyTree) -> list[tuple[int, ...]]:
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(ranks), strict=True)
    return [leaf.shape[: leaf.ndim - rank] for leaf, rank in pairs]


def _dataset(arrays: PyTree, index: tuple[int, ...]) -> PyTree:
    return jax.tree.map(lambda a: a[tuple(min(i, size - 1) for i, size in zip(index, a.shape, strict=False))], arrays)


def _take(points: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows].copy(), points)


def _call(fn: Callable, vectorized: bool, args: tuple, points: PyTree) -> np.ndarray:
    """Runs in the worker."""
    n = len(jax.tree.leaves(points)[0])
    if not vectorized:
        return np.array([_call_one(fn, args, points, i) for i in range(n)])
    try:
        values = np.asarray(fn(_take(points, slice(None)), *args), float)
    except Exception as error:
        if n == 1:
            error.add_note(_note(points, 0))
        else:  # halve the batch until one point is to blame
            _call(fn, True, args, _take(points, slice(n // 2)))
            _call(fn, True, args, _take(points, slice(n // 2, n)))
            error.add_note(f"The black box raised this for a batch of {n} positions, and for no part of it")
        raise
    if values.size != n or (values.ndim and len(values) != n):
        raise ValueError(f"a vectorized black box must return shape ({n},) for {n} positions; got {values.shape}")
    return values.reshape(n)


def _call_one(fn: Callable, args: tuple, points: PyTree, i: int) -> float:
    try:
        value = fn(_take(points, i), *args)
        if value is None or isinstance(value, tuple):
            raise TypeError(f"a black box must return a scalar; got {type(value).__name__}")
        if np.size(value) != 1:
            raise ValueError(f"a black box must return a scalar for one position; got shape {np.shape(value)}")
        return np.asarray(value, float).item()
    except Exception as error:
        error.add_note(_note(points, i))
        raise


def _note(points: PyTree, i: int) -> str:
    return f"The black box raised this at position {jax.tree.map(lambda leaf: leaf[i].tolist(), points)}"
