"""How a user's position, which may be any pytree, lies in one flat vector."""

import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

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
        leaves, start = [], 0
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
        if len(counts := {len(column) for column in columns}) > 1:
            raise ValueError(f"{name} must have the same number of draws in every leaf; got {sorted(counts)}")
        return jnp.concatenate(columns, axis=1)

    def spread(self, value: Any, name: str, missing: float | None = None) -> Float[np.ndarray, "p"]:
        """A value for each coordinate, from one number or something shaped like the position."""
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

    def widths(self, scale: Any) -> Float[np.ndarray, "p"]:
        widths = self.spread(scale, "scale")
        if not (np.isfinite(widths) & (widths > 0)).all():
            raise ValueError(f"scale must be positive and finite; got {scale!r:.80}")
        return widths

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


def leaf_name(path: tuple, default: str = "x") -> str:
    """'beta' or 'group.mean' from a pytree path; 'x' for a bare array and 'x.0' for a tuple's first item."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    if path and not isinstance(path[0], jax.tree_util.SequenceKey):
        return name
    return f"{default}.{name}" if name else default
