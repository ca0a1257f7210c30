"""How a user's position, which may be any pytree, lies in one flat vector."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._base.arrays import AnyArray, constant
from .._base.inputs import as_array, as_floats, float_dtype, is_array_like, is_traced
from .._base.modules import Module


class Layout(Module):
    """How a pytree of arrays lies in one vector."""

    treedef: Any = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, position: Any, name: str = "position") -> tuple[Self, Float[Array, "p"]]:
        """The layout of a position, and its flat values."""
        leaves, treedef = jax.tree.flatten(position, is_leaf=is_array_like)
        dtype = float_dtype(*leaves)
        arrays = [as_floats(dtype, **{name: leaf})[0] for leaf in leaves]
        if sum(array.size for array in arrays) == 0:
            raise ValueError(f"{name} must hold at least one number; got {position!r}")
        xp: Any = jnp if is_traced(arrays) else np
        flat = xp.concatenate([xp.asarray(array).ravel() for array in arrays])
        return cls(treedef, tuple(array.shape for array in arrays)), flat

    @classmethod
    @functools.cache
    def vector(cls, p: int) -> Self:
        return cls(jax.tree.structure(0), ((p,),))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, flat: Float[Array, "*batch p"] | Float[np.ndarray, "*batch p"]) -> PyTree:
        if self.shapes == (flat.shape[-1:],):
            return self.treedef.unflatten([flat])
        leaves = []
        start = 0
        for shape in self.shapes:
            end = start + math.prod(shape)
            leaves.append(flat[..., start:end].reshape(flat.shape[:-1] + shape))
            start = end
        return self.treedef.unflatten(leaves)

    def flatten(self, draws: PyTree, name: str = "draws") -> Float[Array, "n p"]:
        """From draws with any leading axes, such as (chain, draw)."""
        leaves = [as_array(leaf, name) for leaf in self._leaves(draws, name)]
        columns = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf.ndim <= len(shape) or leaf.shape[leaf.ndim - len(shape) :] != shape:
                raise ValueError(f"{name} must have shape (n, *{shape}), one position for each draw; got {leaf.shape}")
            columns.append(leaf.reshape(math.prod(leaf.shape[: leaf.ndim - len(shape)]), math.prod(shape)))
        counts = {len(column) for column in columns}
        if len(counts) > 1:
            raise ValueError(f"{name} must have the same number of draws in every leaf; got {sorted(counts)}")
        return jnp.concatenate(columns, axis=1)

    def spread(self, value: Any, name: str, missing: float | None = None) -> Float[AnyArray, "p"]:
        """A value for each coordinate, from one number or a pytree like the position. NumPy's, unless traced."""
        return Entries.read(lambda given: self._spread(given, name, missing), value).values

    def _spread(self, value: Any, name: str, missing: float | None) -> Float[np.ndarray, "p"]:
        if value is None or isinstance(value, int | float) or getattr(value, "shape", None) == ():
            leaves = [value] * len(self.shapes)
        else:
            leaves = self._leaves(value, name)
        parts = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if leaf is None and missing is None:
                raise TypeError(f"{name} must be a number or be shaped like position; got None")
            try:
                given = jax.tree.map(lambda one: missing if one is None else one, leaf, is_leaf=lambda one: one is None)
                parts.append(np.broadcast_to(np.asarray(given, float), shape).ravel())
            except (TypeError, ValueError):
                raise ValueError(
                    f"{name} must be a number or have position's shape {shape}; got {leaf!r:.80}"
                ) from None
        return np.concatenate(parts)

    def widths(self, scale: Any) -> Float[AnyArray, "p"]:
        """They only guide a search, so they have no gradient."""
        widths = Entries.read(lambda given: self._spread(given, "scale", None), scale)
        valid = np.isfinite(widths.known) & (widths.known > 0)
        if not (valid | widths.traced).all():
            raise ValueError(f"scale must be positive and finite; got {scale!r:.80}")
        return constant(widths.values)

    def names(self) -> list[str]:
        """A label for each coordinate, such as 'beta[2]'."""
        paths = jax.tree.leaves_with_path(self.treedef.unflatten(range(len(self.shapes))))
        return [
            leaf_name(path) + (str(list(index)) if index else "")
            for (path, _), shape in zip(paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def _leaves(self, tree: Any, name: str) -> list:
        try:
            return self.treedef.flatten_up_to(tree)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must have position's structure {self.treedef}; got {tree!r:.80}") from None


class Entries(NamedTuple):
    """An array of which some entries may be traced, so that the others can still be checked."""

    values: Float[AnyArray, "*shape"]  # NumPy's if none is traced
    known: Float[np.ndarray, "*shape"]  # NaN where traced
    traced: Bool[np.ndarray, "*shape"]

    @classmethod
    def read(cls, arrange: Callable[[PyTree], np.ndarray], given: PyTree) -> Self:
        """`arrange(given)`, for a NumPy function that only moves and repeats the numbers in a pytree.

        It is shown serial numbers in place of the traced entries, which tells where each of them goes.
        """
        tracers = [leaf for leaf in jax.tree.leaves(given) if is_traced(leaf)]
        if not tracers:
            values = arrange(given)
            return cls(values, values, np.zeros(values.shape, bool))
        pool = jnp.concatenate([tracer.ravel().astype(float) for tracer in tracers])
        known = arrange(_with_stand_ins(given, np.full(len(pool), np.nan)))
        numbered = arrange(_with_stand_ins(given, np.arange(len(pool), dtype=float)))
        traced = np.isnan(known) & ~np.isnan(numbered)
        places = np.where(traced, numbered, 0).astype(np.int32)
        with np.errstate(over="ignore"):
            others = np.where(traced, 0, known).astype(pool.dtype)
        return cls(jnp.where(traced, pool[places], others), known, traced)


def _with_stand_ins(tree: PyTree, numbers: Float[np.ndarray, "n"]) -> PyTree:
    """With these numbers, in order, in place of the traced entries."""
    leaves, structure = jax.tree.flatten(tree)
    start = 0
    for i, leaf in enumerate(leaves):
        if is_traced(leaf):
            leaves[i] = numbers[start : start + leaf.size].reshape(leaf.shape)
            start += leaf.size
    return jax.tree.unflatten(structure, leaves)


def leaf_name(path: tuple, default: str = "x") -> str:
    """'beta' or 'group.mean' from a pytree path; 'x' for a bare array and 'x.0' for a tuple's first item."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        return name
    return f"{default}.{name}" if name else default
