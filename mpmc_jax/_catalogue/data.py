"""The data sets of a catalogue, as people pass them."""

import dataclasses
import functools
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .._base.inputs import is_array_like, is_traced
from .._ragged.padding import padded
from .._targets.layout import leaf_name

Members = Int[np.ndarray, " members"]  # places in the catalogue


@dataclasses.dataclass(frozen=True)
class _Column:
    """One leaf of every data set: an array along them, or a list if their shapes differ."""

    items: np.ndarray | list[np.ndarray]

    @classmethod
    def of(cls, items: list[np.ndarray], name: str) -> Self:
        ranks = {item.ndim for item in items}
        if len(ranks) > 1:
            raise ValueError(f"{name} must have the same number of axes in every data set; got {sorted(ranks)}")
        return cls(np.stack(items) if len({item.shape for item in items}) == 1 else items)

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """As JAX will have it. Integers that it would wrap round become floats."""
        arrays = [item for item in self.items if item.size] if isinstance(self.items, list) else [self.items]
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*{array.dtype for array in arrays}))
        if dtype.kind in "iu" and any(np.abs(array).max(initial=0) > np.iinfo(dtype).max for array in arrays):
            return jax.dtypes.canonicalize_dtype(float)
        return dtype

    def shape(self, member: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(self.items[member]), self.dtype)

    def stacked(self, members: Members, shape: jax.ShapeDtypeStruct) -> np.ndarray:
        if isinstance(self.items, list):
            return np.stack([padded(self.items[member], shape) for member in members]).astype(self.dtype)
        return self.items[members].astype(self.dtype)


@dataclasses.dataclass(frozen=True)
class Data:
    """Nothing is copied until a member is asked for, so the arrays may be mapped from a file."""

    columns: PyTree
    count: int

    @classmethod
    def of(cls, data: Any, name: str = "data") -> Self:
        """From a pytree whose leaves have a first axis of data sets. A list is such an axis, wherever it stands."""
        if is_traced(data):
            raise TypeError(f"{name} must be known, since the host deals it into batches; got a traced value")

        def read(path: tuple, leaf: Any) -> PyTree:
            label = name + jax.tree_util.keystr(path)
            if isinstance(leaf, list):
                return _from_list(leaf, label)
            arrays = _as_arrays(leaf, label)
            if any(array.ndim == 0 for array in jax.tree.leaves(arrays)):
                raise ValueError(
                    f"{label} must have a first axis of data sets; got {leaf!r:.80}. Pass what they share in args"
                )
            return jax.tree.map(_Column, arrays)

        columns = jax.tree.map_with_path(read, data, is_leaf=lambda node: isinstance(node, list) or is_array_like(node))
        counts = {leaf_name(path, name): len(column.items) for path, column in jax.tree.leaves_with_path(columns)}
        if len(set(counts.values())) > 1:
            raise ValueError(
                f"every array in {name} must have one entry for each data set along its first axis; got lengths "
                f"{counts}. Pass what they share in args"
            )
        if not any(counts.values()):
            raise ValueError(f"{name} must hold at least one data set; got none")
        return cls(columns, next(iter(counts.values())))

    def __getitem__(self, member: int) -> PyTree:
        """As it was given, for the host."""
        return jax.tree.map(lambda column: np.asarray(column.items[member]), self.columns)

    def shapes(self, member: int) -> PyTree:
        return jax.tree.map(lambda column: column.shape(member), self.columns)

    def stacked(self, members: Members, shapes: PyTree) -> PyTree:
        """Padded to these shapes, and in JAX's precision."""
        return jax.tree.map(lambda column, shape: column.stacked(members, shape), self.columns, shapes)

    @functools.cached_property
    def by_shape(self) -> list[Members]:
        """The members of each shape, from the fewest numbers to the most."""
        ragged = [column.items for column in jax.tree.leaves(self.columns) if isinstance(column.items, list)]
        if not ragged:
            return [np.arange(self.count)]
        members: dict[tuple, list[int]] = {}
        for member, leaves in enumerate(zip(*ragged, strict=True)):
            members.setdefault(tuple(leaf.shape for leaf in leaves), []).append(member)
        return sorted(map(np.array, members.values()), key=lambda kind: self.size(kind[0]))

    def size(self, member: int) -> int:
        return sum(leaf.size for leaf in jax.tree.leaves(self[member]))

    def has_nan(self, member: int) -> bool:
        return any(leaf.dtype.kind == "f" and np.isnan(leaf).any() for leaf in jax.tree.leaves(self[member]))


def _from_list(items: list, name: str) -> PyTree:
    if not items:
        return _Column(np.zeros(0))
    trees = [jax.tree.map(functools.partial(_as_arrays, name=name), item, is_leaf=is_array_like) for item in items]
    structure: Any = jax.tree.structure(trees[0])
    for member, tree in enumerate(trees):
        if jax.tree.structure(tree) != structure:
            raise ValueError(
                f"every data set in {name} must have the structure of the first, {structure}; "
                f"got {jax.tree.structure(tree)} for number {member}"
            )
    return jax.tree.map(lambda *leaves: _Column.of(list(leaves), name), *trees)


def _as_arrays(leaf: Any, name: str) -> PyTree:
    """A data frame becomes a dict of its columns."""
    if hasattr(leaf, "columns"):
        return {column: _as_arrays(leaf[column], name) for column in leaf.columns}
    if np.ma.is_masked(leaf):
        raise ValueError(
            f"{name} must have no masked entries, since JAX ignores masks. Pass a list of data sets without them"
        )
    return np.asarray(leaf)
