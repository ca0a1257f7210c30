"""A pytree of many small arrays as a few long ones. In a compiled loop, every array costs kernels of its own."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import AnyArray, namespace
from .modules import Module

_SMALL = 1024  # numbers. A larger array is not worth copying


class _Place(NamedTuple):
    buffer: int
    start: int
    shape: tuple[int, ...]


class Packed(Module):
    """Leading axes that are added to the buffers, or taken from them, apply to every leaf."""

    buffers: list[AnyArray]
    _structure: Any = eqx.field(static=True)
    _places: tuple[_Place, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, tree: PyTree, stacked: bool = False) -> Self:
        """If the tree is `stacked`, its first axis stays outside the packing."""
        leaves, structure = jax.tree.flatten(tree)
        xp = namespace(*leaves)
        groups: dict[Any, list[AnyArray]] = {}
        places = []
        for number, leaf in enumerate(map(xp.asarray, leaves)):
            shape = leaf.shape[stacked:]
            size = math.prod(shape)
            name = np.dtype(leaf.dtype).name if size <= _SMALL else number
            group = groups.setdefault(name, [])
            places.append(_Place(list(groups).index(name), sum(one.shape[-1] for one in group), shape))
            group.append(leaf.reshape(*leaf.shape[:stacked], size))
        return cls([xp.concatenate(group, -1) for group in groups.values()], structure, tuple(places))

    def unpacked(self) -> PyTree:
        """Of NumPy's arrays, these are views."""

        def leaf(place: _Place) -> AnyArray:
            buffer = self.buffers[place.buffer]
            numbers = buffer[..., place.start : place.start + math.prod(place.shape)]
            return numbers.reshape((*buffer.shape[:-1], *place.shape))

        return self._structure.unflatten(map(leaf, self._places))
