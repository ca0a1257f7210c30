"""One arithmetic, run two ways: at once on NumPy arrays, at any shape, or traced and compiled on JAX's.

Shared code asks `namespace` for its `xp`. The few operations that the two libraries spell differently stand here.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

T = TypeVar("T")
AnyArray: TypeAlias = Any  # NumPy's or JAX's
Scalar: TypeAlias = Float[AnyArray, ""]
Vector: TypeAlias = Float[AnyArray, "n"]
Points: TypeAlias = Float[AnyArray, "n p"]
Count: TypeAlias = Int[AnyArray, ""]  # or a Python integer
Flag: TypeAlias = Bool[AnyArray, ""]
Mask: TypeAlias = Bool[AnyArray, "n"]


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any of them is a JAX array or is traced, and otherwise NumPy."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):
            return jnp
    return np


def special(*arrays: Any) -> Any:
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def constant(array: AnyArray) -> AnyArray:
    """The same values, with no gradient."""
    return array if namespace(array) is np else jax.lax.stop_gradient(array)


def matmul(a: AnyArray, b: AnyArray) -> AnyArray:
    """At full precision, which a GPU or TPU does not give unasked."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def each_times(matrices: Float[AnyArray, "k m p"], vectors: Float[AnyArray, "k p"]) -> Float[AnyArray, "k m"]:
    if namespace(matrices, vectors) is np:
        return (matrices @ vectors[:, :, None])[:, :, 0]
    return jnp.sum(matrices * vectors[:, None], 2)  # which fuses with its neighbours, unlike a product


def row_dot(a: Float[AnyArray, "m p"], b: Float[AnyArray, "m p"]) -> Float[AnyArray, "m"]:
    return np.vecdot(a, b) if namespace(a, b) is np else jnp.sum(a * b, 1)


def diagonal(matrices: Float[AnyArray, "*stack p p"]) -> Float[AnyArray, "*stack p"]:
    if namespace(matrices) is np:
        return np.diagonal(matrices, 0, -2, -1)
    eye = np.broadcast_to(np.eye(matrices.shape[-1], dtype=bool), matrices.shape)
    return jnp.where(eye, matrices, 0).sum(-1)  # which fuses with its neighbours, unlike a gather


def stacked(vectors: tuple[AnyArray, ...]) -> AnyArray:
    """As the rows of a matrix. XLA fuses these selects with the vectors' formulas, and would not a concatenation."""
    if namespace(*vectors) is np:
        return np.array(vectors)
    row = np.arange(len(vectors))[:, None]
    matrix = vectors[0][None]
    for number, vector in enumerate(vectors[1:], 1):
        matrix = jnp.where(row == number, vector[None], matrix)
    return matrix


def largest(values: Float[AnyArray, "n"], k: int) -> Int[AnyArray, "k"]:
    """Where the k largest values are, from the top down."""
    if namespace(values) is np:
        chosen = np.argpartition(-values, k - 1)[:k]
        return chosen[np.argsort(-values[chosen])]
    # Only float32 has a fast top-k on a CPU, and it is exact enough for choosing a tail.
    return jax.lax.top_k(values.astype(jnp.float32), k)[1]


def assigned(array: AnyArray, index: Any, value: Any) -> AnyArray:
    """A copy with array[index] = value."""
    return overwritten(array.copy() if namespace(array, index, value) is np else array, index, value)


def overwritten(array: AnyArray, index: Any, value: Any) -> AnyArray:
    """The same, for an array that is of no further use. NumPy's is changed in place."""
    if namespace(array, index, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def cond(condition: Bool[AnyArray, ""], then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    if namespace(condition) is jnp:
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()


def chosen(condition: Flag, then: T, otherwise: T) -> T:
    """`where`, for pytrees."""
    return jax.tree.map(lambda a, b: namespace(condition, a, b).where(condition, a, b), then, otherwise)


def while_loop(xp: Any, going: Callable[[T], Any], advance: Callable[[T], T], carry: T) -> T:
    if xp is jnp:
        return jax.lax.while_loop(going, advance, carry)
    while going(carry):
        carry = advance(carry)
    return carry


def repeat(xp: Any, times: Any, advance: Callable[[T], T], carry: T) -> T:
    if xp is jnp and not (isinstance(times, int) and times == 1):
        return jax.lax.fori_loop(0, times, lambda _, value: advance(value), carry)
    for _ in range(times):
        carry = advance(carry)
    return carry


def map_arrays(fn: Callable, tree: T, *others: Any) -> T:
    """`jax.tree.map` over the arrays alone. Other leaves stay as they are in `tree`."""
    return jax.tree.map(lambda leaf, *rest: fn(leaf, *rest) if eqx.is_array(leaf) else leaf, tree, *others)


def rounded(tree: T, dtype: Any) -> T:
    """With every floating-point array in this precision."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if eqx.is_inexact_array(leaf) else leaf, tree)
