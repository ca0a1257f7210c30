"""Call a black box at some points, and read what it returns. This is all that runs in a pool's workers."""

import array
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.inputs import is_array_like, value_and_aux

_NARROW = (np.dtype(np.float32), np.dtype(np.float16), np.dtype(jax.numpy.bfloat16))


class Answers(NamedTuple):
    values: Float[np.ndarray, "n"]
    gradients: Float[np.ndarray, "n p"]  # flat, as the position's leaves are. Unless they were asked for, p is zero
    aux: list  # of each point, if it was asked for
    spacing: float = 0.0  # the relative one of the floating-point numbers in which the values came

    @classmethod
    def joined(cls, parts: list["Answers"]) -> "Answers":
        values, gradients, aux, spacings = zip(*parts, strict=True)
        each = [one for part in aux for one in part]
        return cls(np.concatenate(values), np.concatenate(gradients), each, max(spacings))


class Call(NamedTuple):
    fn: Callable
    args: tuple
    vectorized: bool
    with_gradient: bool
    has_aux: bool
    keeps_gradient: bool

    def at(self, points: PyTree) -> Answers:
        n = len(jax.tree.leaves(points)[0])
        if self.vectorized:
            return self._at_once(points, n)
        values, gradients, aux = zip(*(self._at_one(points, i) for i in range(n)), strict=True)
        spacing = max(map(_spacing, {value.dtype for value in values}))
        return Answers(np.array(values, float), np.array(gradients), list(aux), spacing)

    def _at_one(self, points: PyTree, i: int) -> tuple[np.ndarray, np.ndarray, PyTree]:
        try:
            position = take(points, i)
            returned = self.fn(position, *self.args)
        except Exception as error:
            blame(error, take(points, i))
            raise
        try:
            value, gradient, aux = self._read(returned)
            if value.size != 1:
                raise ValueError(
                    f"the function must return a scalar for one position; got shape {value.shape}. Sum its terms"
                )
            return value.reshape(()), self._flat(gradient, position, value.reshape(())), aux
        except Exception as error:
            error.add_note(f"That was at position {_in_words(take(points, i))}")
            raise

    def _at_once(self, points: PyTree, n: int) -> Answers:
        try:
            returned = self.fn(take(points, slice(None)), *self.args)
            value, gradient, derived = self._read(returned)
        except Exception as error:
            if n == 1:
                blame(error, take(points, 0))
            else:  # halve the batch until one point is to blame
                self.at(take(points, slice(n // 2)))
                self.at(take(points, slice(n // 2, n)))
                error.add_note(f"The black box raised this for a batch of {n} positions, and for no part of it")
            raise
        if value.size != n or (value.ndim and len(value) != n):
            raise ValueError(f"a vectorized black box must return shape ({n},) for {n} positions; got {value.shape}")
        columns, structure = jax.tree.flatten(derived, is_leaf=is_array_like)
        if any(np.shape(column)[:1] != (n,) for column in columns):
            raise ValueError(
                f"a vectorized black box must return aux with a first axis of {n}, one row for each position"
            )
        if columns:
            aux = [jax.tree.unflatten(structure, row) for row in zip(*map(np.asarray, columns), strict=True)]
        elif self.has_aux:
            aux = [jax.tree.unflatten(structure, ()) for _ in range(n)]
        else:
            aux = []
        values = value.reshape(n).astype(float)
        return Answers(values, self._flat(gradient, points, values), aux, _spacing(value.dtype))

    def _read(self, returned: Any) -> tuple[np.ndarray, PyTree, PyTree]:
        """A masked value is zero density. Where the density is zero, a function may leave out its gradient and aux."""
        value = returned
        gradient = None
        aux = None
        if self.with_gradient and not _is_ruled_out(value):
            if not isinstance(value, tuple | list) or len(value) != 2:
                form = "((value, aux), gradient)" if self.has_aux else "(value, gradient)"
                raise TypeError(f"with with_gradient=True, a black box must return {form}; got {value!r:.80}")
            value, gradient = value
        if self.has_aux and not _is_ruled_out(value):
            value, aux = value_and_aux(value)
            aux = jax.tree.map(copied, aux)
        if value is None or isinstance(value, tuple):
            message = f"the function must return a scalar; got {type(value).__name__}"
            if isinstance(value, tuple):
                message += (
                    ". To return derived quantities too, pass it to sample with has_aux=True. "
                    "To return its gradient, wrap it with with_gradient=True"
                )
            raise TypeError(message)
        if isinstance(value, np.ma.MaskedArray | list):
            return np.ma.array(value, float, copy=True).filled(-np.inf), gradient, aux
        return _as_floats(value), gradient, aux

    def _flat(self, gradient: PyTree, position: PyTree, value: np.ndarray) -> np.ndarray:
        if not self.keeps_gradient:
            return np.empty((*value.shape, 0))
        structure: Any
        leaves, structure = jax.tree.flatten(position)
        if not np.isfinite(value).any():
            p = sum(map(np.size, leaves)) // value.size
            return np.zeros((*value.shape, p))
        try:
            parts = [_as_floats(part) for part in structure.flatten_up_to(gradient)]
        except (TypeError, ValueError):
            parts = []
        if gradient is None or [part.shape for part in parts] != [np.shape(leaf) for leaf in leaves]:
            shapes = jax.tree.map(np.shape, position)
            got = jax.tree.map(np.shape, gradient, is_leaf=is_array_like)
            raise ValueError(f"a black box's gradient must be shaped like the position, {shapes}; got {got}")
        flat = np.concatenate([part.reshape(*value.shape, -1).astype(float) for part in parts], -1)
        return np.where(np.isfinite(value)[..., None], flat, 0)


def _is_ruled_out(returned: Any) -> bool:
    return returned is np.ma.masked or (isinstance(returned, float) and not math.isfinite(returned))


def _from_torch(value: Any) -> Any:
    return value.detach().cpu().numpy() if hasattr(value, "detach") else value


def copied(value: Any) -> Any:
    """What the user's code returns may be an array that it fills again on its next call."""
    value = _from_torch(value)
    is_buffer = hasattr(value, "__array__") or isinstance(value, array.array | bytearray | memoryview)
    return np.array(value) if is_buffer and not isinstance(value, np.generic) else value


def _as_floats(value: Any) -> np.ndarray:
    """A copy, in its own precision."""
    value = _from_torch(value)
    is_narrow = getattr(value, "dtype", None) in _NARROW
    return np.array(value, value.dtype if is_narrow else float)


def _spacing(dtype: np.dtype) -> float:
    return float(jax.numpy.finfo(dtype).eps)


def take(points: PyTree, rows: Any) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[rows].copy(), points)


def _in_words(position: PyTree) -> str:
    return str(jax.tree.map(lambda leaf: leaf.tolist(), position))


def blame(error: BaseException, position: PyTree) -> None:
    error.add_note(f"The log density raised this at position {_in_words(position)}")
    if isinstance(error, TypeError | NameError | AttributeError | KeyError | ImportError):  # wherever the point lies
        return
    error.add_note(
        "Draws reach far into the tails. If it cannot be computed there, return -inf instead, or exclude the place "
        "with bounds. For a solver of Diffrax, Optimistix or Lineax, pass throw=False and test the solution's result"
    )
