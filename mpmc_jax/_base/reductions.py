"""Reductions that compile to one kernel, together with the formulas for their terms.

On a CPU, XLA makes three or four kernels of each plain reduction of a few hundred numbers, and each kernel takes as
long to compile as to run a thousand times. It leaves alone a reduction of several arrays at once.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Num

from .arrays import AnyArray, constant, namespace


def totals(*terms: Num[AnyArray, "n"]) -> tuple:
    """The sums of two or more short vectors, with no derivative. Rounding would build up along a long one."""
    if namespace(*terms) is np:
        return tuple(one.sum() for one in terms)
    zeros = tuple(np.zeros((), one.dtype) for one in terms)
    return jax.lax.reduce(tuple(map(constant, terms)), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (0,))


def count_and_first(found: Bool[AnyArray, "k n"]) -> tuple[Int[AnyArray, "k"], Int[AnyArray, "k"]]:
    """For each row, how many are true, and the place of the first if there is one."""
    if namespace(found) is np:
        return found.sum(1, dtype=np.int32), found.argmax(1)
    last = np.int32(found.shape[1] - 1)
    places = jnp.where(found, jax.lax.broadcasted_iota(np.int32, found.shape, 1), last)

    def merge(a: tuple, b: tuple) -> tuple:
        return jax.lax.add(a[0], b[0]), jax.lax.min(a[1], b[1])

    return jax.lax.reduce((found.astype(np.int32), places), (np.int32(0), last), merge, (1,))


def at_least_of(keys: Float[AnyArray, "k *rest"], values: Float[AnyArray, "k *rest"]) -> Float[AnyArray, "*rest"]:
    """Along the first axis, the value whose key is least, and of several the largest. It has no derivative."""
    if namespace(keys, values) is np:
        return np.where(keys == keys.min(0), values, -np.inf).max(0)

    def merge(a: tuple, b: tuple) -> tuple:
        is_first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] > b[1]))
        return jax.lax.select(is_first, a[0], b[0]), jax.lax.select(is_first, a[1], b[1])

    start: Any = np.array(np.inf, keys.dtype), np.array(-np.inf, values.dtype)
    return jax.lax.reduce((constant(keys), constant(values)), start, merge, (0,))[1]
