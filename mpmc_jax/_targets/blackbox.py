"""Any Python function as a log density, called directly, or on the host from inside a compiled program."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import AnyArray
from .._base.devices import CALLBACK_ERRORS
from .._base.inputs import is_array_like, is_numeric_array, is_traced, value_and_aux

BLACKBOX_TAG = "mpmc_blackbox"
_PIECES_PER_CORE = 4  # evens out the workers' loads without a message for every point
_MIN_PIECES = 16


def blackbox(fn: Callable, vectorized: bool = False, executor: Any = None) -> Callable:
    """Wrap a NumPy, SciPy or compiled log density so that it can be passed as `logdensity_fn`.

    Args:
        fn: called as `fn(position, *args)`, with NumPy arrays for the position and for any JAX array or list of numbers
            in `args`, and the rest of `args` as they are. It is never called outside the bounds or on padding.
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
        dtype = jnp.result_type(*jax.tree.leaves(position), float)
        if not is_traced((position, args)):  # a direct call needs no program
            points = jax.tree.map(lambda leaf: np.asarray(leaf)[None], position)
            return jnp.asarray(self.evaluate(points, on_host(args))[0][0], dtype)
        leaves, structure = jax.tree.flatten((position, args if is_traced(args) else on_host(args)))
        kinds = tuple(map(_kind, leaves))
        # Plain values only, so that wrapping one function twice gives one program.
        host = functools.partial(_callback, (self.fn, self.vectorized, self.executor), kinds, structure, dtype)

        @jax.custom_jvp
        def called(*arrays: Array) -> Array:
            words = jax.ShapeDtypeStruct((dtype.itemsize // 4,), np.uint32)
            value = jax.pure_callback(host, words, *map(_as_words, arrays), vmap_method="expand_dims")
            return jax.lax.bitcast_convert_type(value, dtype).reshape(())

        @called.defjvp
        def refuse(*_: Any) -> NoReturn:
            raise ValueError("a black box has no gradient")

        def mpmc_blackbox(*arrays: Array) -> Array:  # the name is BLACKBOX_TAG
            return called(*arrays)

        sent = [leaf for leaf, kind in zip(leaves, kinds, strict=True) if len(kind) > 1]
        return jax.jit(mpmc_blackbox)(*(leaf if isinstance(leaf, jax.Array) else _as_words(leaf) for leaf in sent))

    def evaluate(self, points: PyTree, args: tuple, has_aux: bool = False) -> tuple[Float[np.ndarray, "n"], list]:
        """The values at points along a first axis and, if asked for, each point's derived quantities."""
        work, n = functools.partial(_call, self.fn, self.vectorized, args, has_aux), len(jax.tree.leaves(points)[0])
        if self.executor is None:
            return work(points)
        workers = getattr(self.executor, "_max_workers", None) or getattr(self.executor, "num_workers", None)
        count = min(n, max(_PIECES_PER_CORE * (workers or os.cpu_count() or 1), _MIN_PIECES))
        pieces = [_take(points, rows) for rows in np.array_split(np.arange(n), count)]
        # A Dask client's map returns futures, where the others return values.
        done = [piece.result() if hasattr(piece, "result") else piece for piece in self.executor.map(work, pieces)]
        return np.concatenate([values for values, _ in done]), [one for _, aux in done for one in aux]


def on_host(args: Any) -> tuple:
    """The very same objects, except that JAX arrays and lists of numbers become NumPy arrays."""

    def converts(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) or (isinstance(leaf, list) and is_array_like(leaf))

    def converted(arg: Any) -> Any:
        return jax.tree.map(lambda leaf: np.asarray(leaf) if converts(leaf) else leaf, arg, is_leaf=converts)

    return tuple(converted(arg) if any(map(converts, jax.tree.leaves(arg, is_leaf=converts))) else arg for arg in args)


def _kind(leaf: Any) -> tuple:
    """How a leaf reaches the callback: as (itself,), or as an operand with its (dtype, rank, whether it is a float)."""
    if not isinstance(leaf, jax.Array | float) and not (type(leaf) is np.ndarray and is_numeric_array(leaf)):
        return (leaf,)
    return np.dtype(float) if isinstance(leaf, float) else leaf.dtype, np.ndim(leaf), isinstance(leaf, float)


def _as_words(array: Any) -> AnyArray:
    """64-bit numbers as pairs of words. JAX would round them with x64 off, as it is in any thread outside a context."""
    if isinstance(array, jax.Array):
        return jax.lax.bitcast_convert_type(array, np.uint32) if _is_wide(array.dtype) else array
    array = np.array(array, order="C")
    return array[..., None].view(np.uint32) if _is_wide(array.dtype) else array


def _is_wide(dtype: Any) -> bool:
    return dtype in (np.float64, np.int64, np.uint64)


def _callback(box: tuple, kinds: tuple, structure: Any, dtype: np.dtype, *operands: Array) -> np.ndarray:
    sent = [kind for kind in kinds if len(kind) > 1]
    arrays = [
        np.array(a, order="C").view(own)[..., 0] if _is_wide(own) else np.asarray(a)
        for a, (own, *_) in zip(operands, sent, strict=True)
    ]
    ranks, layout = [rank for _, rank, _ in sent], structure.children()[0]
    batch, own = np.broadcast_shapes(*_batch_shapes(arrays, ranks)), layout.num_leaves

    def evaluate(points: list, data: list) -> np.ndarray:
        supply = iter([*points, *data])
        leaves = [kind[0] if len(kind) == 1 else float(next(supply)) if kind[2] else next(supply) for kind in kinds]
        return Blackbox(*box).evaluate(*structure.unflatten(leaves))[0]

    # XLA calls from its own threads, so the waiting driver is known only when there is just one.
    waiting, values = list(CALLBACK_ERRORS.values()), np.full(batch, np.nan)
    try:
        if len(waiting) != 1 or not waiting[0]:
            values = _by_dataset(evaluate, (arrays[:own], arrays[own:]), (ranks[:own], ranks[own:]), batch)
    except BaseException as error:
        if len(waiting) != 1:
            raise RuntimeError(f"{error!r}. " + " ".join(getattr(error, "__notes__", ()))) from error
        waiting[0].append(error)
    return values.astype(dtype)[..., None].view(np.uint32)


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


def _call(fn: Callable, vectorized: bool, args: tuple, has_aux: bool, points: PyTree) -> tuple[np.ndarray, list]:
    """Runs in the worker."""
    n = len(jax.tree.leaves(points)[0])
    if not vectorized:
        values, aux = zip(*(_call_one(fn, args, has_aux, points, i) for i in range(n)), strict=True)
        return np.array(values), list(aux)
    try:
        value, derived = _read(fn(_take(points, slice(None)), *args), has_aux)
    except Exception as error:
        if n == 1:
            blame(error, _take(points, 0))
        else:  # halve the batch until one point is to blame
            _call(fn, True, args, has_aux, _take(points, slice(n // 2)))
            _call(fn, True, args, has_aux, _take(points, slice(n // 2, n)))
            error.add_note(f"The black box raised this for a batch of {n} positions, and for no part of it")
        raise
    if value.size != n or (value.ndim and len(value) != n):
        raise ValueError(f"a vectorized black box must return shape ({n},) for {n} positions; got {value.shape}")
    columns, structure = jax.tree.flatten(derived, is_leaf=is_array_like)
    if any(np.shape(column)[:1] != (n,) for column in columns):
        raise ValueError(f"a vectorized black box must return aux with a first axis of {n}, one row for each position")
    rows = zip(*map(np.asarray, columns), strict=True) if columns else [()] * n * has_aux
    return value.reshape(n), [jax.tree.unflatten(structure, row) for row in rows]


def _call_one(fn: Callable, args: tuple, has_aux: bool, points: PyTree, i: int) -> tuple[float, PyTree]:
    try:
        value, aux = _read(fn(_take(points, i), *args), has_aux)
        if value.size != 1:
            raise ValueError(f"a black box must return a scalar for one position; got shape {value.shape}")
        return value.item(), aux
    except Exception as error:
        blame(error, _take(points, i))
        raise


def _read(returned: Any, has_aux: bool) -> tuple[np.ndarray, PyTree]:
    """A masked value is zero density. Where the density is zero, a function may leave out its aux."""
    ruled_out = isinstance(returned, float) and not math.isfinite(returned)
    value, aux = (
        value_and_aux(returned) if has_aux and not ruled_out and returned is not np.ma.masked else (returned, None)
    )
    if value is None or isinstance(value, tuple):
        hint = ". To return derived quantities too, pass it to sample with has_aux=True" * isinstance(value, tuple)
        raise TypeError(f"a black box must return a scalar; got {type(value).__name__}{hint}")
    masked = isinstance(value, np.ma.MaskedArray | list)
    return np.ma.asarray(value, float).filled(-np.inf) if masked else np.asarray(value, float), aux


def blame(error: BaseException, position: PyTree) -> None:
    error.add_note(f"The log density raised this at position {jax.tree.map(lambda leaf: leaf.tolist(), position)}")
    error.add_note(
        "Draws reach far into the tails. If it cannot be computed there, return -inf instead, or exclude the place "
        "with bounds. For a solver of Diffrax, Optimistix or Lineax, pass throw=False and test the solution's result"
    )
