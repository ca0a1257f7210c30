"""An array whose real entries are a leading block, and ways to set the rest."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

# A Python int if it is the same in every data set. Others that are equal in every data set are one object.
Size = int | Int[Array, ""]
HARMLESS = 0.5  # inside the domain of nearly every function


class CannotPad(Exception):
    """The function does something that would not give the same value on padded data."""


class Block(NamedTuple):
    array: Any
    sizes: tuple[Size, ...]

    @property
    def mask(self) -> Bool[Array, "..."]:
        shape = jnp.shape(self.array)
        mask = jnp.ones(shape, bool)
        for axis, size in enumerate(self.sizes):
            if varies(size):
                mask &= lax.broadcasted_iota(jnp.int32, shape, axis) < size
        return mask

    def filled(self, value: Any) -> Array:
        """With this in the padding. A select also keeps the padding's derivatives, even NaNs, from going further."""
        if not varies(*self.sizes):
            return self.array
        filling = jnp.full(self.array.shape, value, self.array.dtype)
        return lax.select(self.mask, self.array, filling)

    def cleaned(self) -> Array:
        if varies(*self.sizes) and jnp.issubdtype(self.array.dtype, jnp.inexact):
            return self.filled(HARMLESS)
        return self.array


def varies(*sizes: Size) -> bool:
    return not all(isinstance(size, int) for size in sizes)


def same(first: tuple[Size, ...], second: tuple[Size, ...]) -> bool:
    pairs = zip(first, second, strict=False)
    return len(first) == len(second) and all(a is b or (not varies(a, b) and a == b) for a, b in pairs)


def refusal(operation: str, cause: str = "on an array whose size depends on the length of the data") -> CannotPad:
    return CannotPad(f"the function uses `{operation}` {cause}, which cannot be padded")
