"""The three matrix products that set the speed of a step, in forms that skip most zeros when p or D is large."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_MIN_BAND, _MAX_BANDS = 16, 4  # narrower bands run no faster, and each is more kernels to compile
_GROUPED_DIM, _GROUPED_COMPONENTS = 24, 4  # from here on, grouping the draws costs less than it saves
_FUSED_DIM, _UNROLLED_DIM = 16, 128


def _with_ones(rows: Float[Array, "p n"]) -> Float[Array, "p+1 n"]:
    return jnp.concatenate([rows, jnp.ones_like(rows[:1])])


def _bands(p: int) -> list[tuple[int, int]]:
    """Ranges of rows. Those of a lower triangle need no column beyond the end of their range."""
    count = min(max(p // _MIN_BAND, 1), _MAX_BANDS)
    return list(itertools.pairwise(p * i // count for i in range(count + 1)))


def _whiten(matrix: Float[Array, "p D p+1"], x: Float[Array, "p n"]) -> list[Float[Array, "rows D n"]]:
    """matrix · (x, 1) in bands of rows, where each component's matrix is a lower triangle and a last column."""
    p, size, _ = matrix.shape

    def band(start: int, end: int) -> Array:
        rows = matrix[start:end]
        rows = rows if end == p else jnp.concatenate([rows[:, :, :end], rows[:, :, p:]], 2)
        product = jnp.matmul(rows.reshape(-1, end + 1), _with_ones(x[:end]), precision="highest")
        return product.reshape(end - start, size, -1)

    return [band(*limits) for limits in _bands(p)]


def whitened_length(matrix: Float[Array, "p D p+1"], x: Float[Array, "p n"]) -> Float[Array, "D n"]:
    """The squared length of y = matrix · (x, 1). `whitened_moments` needs y too, and XLA computes it once."""
    bands = _whiten(matrix, x)
    if len(x) > _UNROLLED_DIM:
        return functools.reduce(jnp.add, (jnp.sum(y**2, 0) for y in bands))
    # Written out term by term, the sum beats XLA's reduction, unless a long one is repeated for each of its uses.
    total = functools.reduce(jnp.add, (row**2 for y in bands for row in y))
    return total if len(x) <= _FUSED_DIM else jax.lax.optimization_barrier(total)


def whitened_moments(
    matrix: Float[Array, "p D p+1"], x: Float[Array, "p n"], weights: Float[Array, "D n"]
) -> tuple[Float[Array, "D p"], Float[Array, "D p p"]]:
    """The weighted sums of y and y yᵀ, for y = matrix · (x, 1). They follow from the sum of y (x, 1)ᵀ."""
    p, size, _ = matrix.shape

    def band(y: Array, end: int) -> Array:
        weighted = (y * weights[None]).reshape(-1, x.shape[1])
        cross = jnp.matmul(weighted, _with_ones(x[:end]).T, precision="highest").reshape(-1, size, end + 1)
        unused = jnp.zeros((len(y), size, p - end), cross.dtype)
        return cross if end == p else jnp.concatenate([cross[:, :, :end], unused, cross[:, :, end:]], 2)

    bands = [band(y, end) for y, (_, end) in zip(_whiten(matrix, x), _bands(p), strict=True)]
    cross = jnp.concatenate(bands)
    second = jnp.einsum("idk,jdk->dij", cross, matrix, precision="highest")
    if len(bands) > 1:  # only the lower triangle is complete
        second = jnp.where(np.tri(p, dtype=bool)[None], second, second.mT)
    return cross[:, :, p].T, second


def colour(
    mu: Float[Array, "D p"], chol: Float[Array, "D p p"], z: Float[Array, "n p"], labels: Int[Array, "n"]
) -> Float[Array, "p n"]:
    """mu + L z under each draw's own component, without gathering a factor for each draw."""
    size, p = mu.shape
    if p >= _GROUPED_DIM and size >= _GROUPED_COMPONENTS:
        return _colour_in_groups(mu, chol, z, labels).T
    own = labels[None, None] == np.arange(size, dtype=labels.dtype)[:, None, None]
    spread = jnp.where(own, _with_ones(z.T)[None], 0).reshape(size * (p + 1), -1)
    matrix = jnp.concatenate([chol, mu[:, :, None]], 2).transpose(1, 0, 2).reshape(p, -1)
    return jnp.matmul(matrix, spread, precision="highest")


def _colour_in_groups(
    mu: Float[Array, "D p"], chol: Float[Array, "D p p"], z: Float[Array, "n p"], labels: Int[Array, "n"]
) -> Float[Array, "n p"]:
    """Deal the draws into groups of n / D with one component each. However the labels fall, 2 D groups are enough."""
    (size, p), n = mu.shape, len(z)
    length = math.ceil(n / size)
    own = labels[None] == np.arange(size, dtype=labels.dtype)[:, None]
    seen = jnp.cumsum(own, 1, dtype=jnp.int32)
    groups = (seen[:, -1] + length - 1) // length
    ends = jnp.cumsum(groups)
    slots = jnp.where(own, (ends - groups)[:, None] * length + seen - 1, 0).sum(0, dtype=jnp.int32)
    owners = jnp.minimum((np.arange(2 * size, dtype=np.int32)[:, None] >= ends[None]).sum(1), size - 1)
    dealt = jnp.zeros((2 * size * length, p), z.dtype).at[slots].set(z, unique_indices=True, mode="promise_in_bounds")
    moved = jnp.matmul(dealt.reshape(2 * size, length, p), chol.mT[owners], precision="highest")
    return moved.reshape(-1, p)[slots] + mu[labels]
