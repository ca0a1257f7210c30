"""The three matrix products that set the speed of a step, in forms that skip most zeros when p or D is large."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import AnyArray, matmul, namespace
from .._base.tiles import occupants, places_by_kind

_MAX_BANDS = 6  # each is more kernels to compile
_SPREAD_WASTE = 1024  # products for each draw with others' factors, from which grouping costs less than it saves
_GROUPS_EACH = 3  # for a component of average weight: more would pad less, and run slower
_UNROLLED_DIM = 16  # up to which a sum that is written out term by term beats a reduction
_COLUMNS = 16  # XLA takes the columns of a product this many at a time in float32, and half as many in float64


def _under_ones(rows: Float[Array, "p n"]) -> Float[Array, "1+p n"]:
    xp = namespace(rows)
    return xp.concatenate([xp.ones((1, rows.shape[1]), rows.dtype), rows])


def homogeneous(x: Float[Array, "n p"], centre: Float[Array, "p"]) -> Float[AnyArray, "1+p n"]:
    """(1, x − centre), so that a product with it can add an offset."""
    if namespace(x, centre) is not np:
        return _under_ones(x.T - centre[:, None])
    rows = np.ones((1 + len(centre), len(x)), np.result_type(x, centre))
    np.subtract(x.T, centre[:, None], out=rows[1:])
    return rows


def _bands(p: int) -> list[tuple[int, int]]:
    """Ranges of rows. Those of a lower triangle need no column beyond the end of their range."""
    count = min(p // _COLUMNS, _MAX_BANDS)
    ends = [p * i // count // _COLUMNS * _COLUMNS - 1 for i in range(1, count)]  # the ones take the first column
    return list(itertools.pairwise([0, *ends, p]))


def in_bands(matrix: Float[Array, "D p 1+p"]) -> list[Float[Array, "D rows columns"]]:
    """Without most of the zeros, where each component's matrix is a first column and a lower triangle."""
    bands = [matrix[:, start:end, : 1 + end] for start, end in _bands(matrix.shape[1])]
    # Behind the barrier, XLA does not cut them out again for each tile.
    return bands if namespace(matrix) is np or len(bands) == 1 else jax.lax.optimization_barrier(bands)


def whiten(bands: list[Float[Array, "D rows columns"]], x: Float[Array, "1+p n"]) -> list[Float[Array, "D rows n"]]:
    def product(band: Array) -> Array:
        size, rows, columns = band.shape
        return matmul(band.reshape(-1, columns), x[:columns]).reshape(size, rows, -1)

    return [product(band) for band in bands]


def squared_length(whitened: list[Float[Array, "D rows n"]]) -> Float[Array, "D n"]:
    if namespace(whitened[0]) is np:
        return functools.reduce(np.add, (np.einsum("din,din->dn", y, y) for y in whitened))
    if len(whitened) == 1 and whitened[0].shape[1] <= _UNROLLED_DIM:
        total = functools.reduce(jnp.add, jnp.unstack(whitened[0] ** 2, axis=1))
        return jax.lax.optimization_barrier(total)  # or it is repeated for each of its uses
    return functools.reduce(jnp.add, (jnp.sum(y**2, 1) for y in whitened))


def cross_moments(
    x: Float[Array, "1+p n"], whitened: list[Float[Array, "D rows n"]], weights: Float[Array, "D n"]
) -> list[Float[Array, "D rows columns"]]:
    """The weighted sums of y xᵀ, for each band of y and as much of x as the lower triangle of y yᵀ needs."""
    xp = namespace(x, weights)

    def band(y: Array, columns: int) -> Array:
        size, rows, n = y.shape
        weighted = (y * weights[:, None]).reshape(-1, n)
        used = x[:columns]
        if xp is jnp and x.dtype == np.float32:  # a part of a set of columns takes longer than a whole one
            used = jnp.pad(used, [(0, -columns % _COLUMNS), (0, 0)])
        return matmul(weighted, used.T)[:, :columns].reshape(size, rows, columns)

    return [band(y, 1 + end) for y, (_, end) in zip(whitened, _bands(len(x) - 1), strict=True)]


def whitened_moments(
    matrix: Float[Array, "D p 1+p"], cross: list[Float[Array, "D rows columns"]]
) -> tuple[Float[Array, "D p"], Float[Array, "D p p"]]:
    """The weighted sums of y and y yᵀ, for y = matrix · x, from those of y xᵀ."""
    xp = namespace(matrix, cross[0])
    p = matrix.shape[1]
    *upper, last = cross
    if not upper:
        return last[:, :, 0], matmul(last, matrix.mT)
    whole = xp.concatenate([xp.pad(band, [(0, 0), (0, 0), (0, 1 + p - band.shape[2])]) for band in cross], 1)
    lower = matmul(whole, matrix.mT)
    return whole[:, :, 0], xp.where(np.tri(p, dtype=bool)[None], lower, lower.mT)


def is_dear_to_spread(size: int, p: int) -> bool:
    """Whether multiplying each draw by every component's factor wastes more than sorting the draws would cost."""
    return (size - 1) * p**2 >= _SPREAD_WASTE


def colour(
    mu: Float[AnyArray, "D p"],
    chol: Float[AnyArray, "D p p"],
    z: Float[AnyArray, "n p"],
    labels: Int[AnyArray, "n"],
    in_runs: bool = False,
) -> Float[AnyArray, "p n"]:
    """mu + L z under each draw's own component. The labels are `in_runs` if they span only a few."""
    xp = namespace(mu, z)
    size, p = mu.shape
    if xp is np and size > p:  # only a small factor is worth gathering for each draw
        return (mu[labels] + np.einsum("nij,nj->ni", chol[labels], z)).T
    if xp is not np and is_dear_to_spread(size, p):
        return (_colour_in_runs if in_runs else _colour_in_groups)(mu, chol, z, labels)
    own = labels[None, None] == np.arange(size, dtype=labels.dtype)[:, None, None]
    spread = xp.where(own, _under_ones(z.T)[None], 0).reshape(size * (p + 1), -1)
    matrix = xp.concatenate([mu[:, :, None], chol], 2).transpose(1, 0, 2).reshape(p, -1)
    return matmul(matrix, spread)


def _colour_in_groups(
    mu: Float[Array, "D p"], chol: Float[Array, "D p p"], z: Float[Array, "n p"], labels: Int[Array, "n"]
) -> Float[Array, "p n"]:
    """Deal the draws into groups of one component each. However the labels fall, each leaves under a group spare."""
    (size, p), n = mu.shape, len(z)
    length = 16 * math.ceil(n / size / _GROUPS_EACH / 16)
    count = (n + size * (length - 1)) // length
    places, ends = places_by_kind(labels, size, length)
    starts = length * np.arange(count, dtype=np.int32)
    owners = jnp.minimum((starts[:, None] >= ends[None]).sum(1), size - 1)
    dealt = z.T.at[:, occupants(places, count * length)].get(mode="promise_in_bounds")
    moved = matmul(chol[owners], dealt.reshape(p, count, length).swapaxes(0, 1)) + mu[owners][:, :, None]
    return moved.at[places // length, :, places % length].get(unique_indices=True, mode="promise_in_bounds").T


@jax.custom_jvp
def _colour_in_runs(
    mu: Float[Array, "D p"], chol: Float[Array, "D p p"], z: Float[Array, "n p"], labels: Int[Array, "n"]
) -> Float[Array, "p n"]:
    """One product over all the draws for each component that has any."""

    def with_component(d: Int[Array, ""], x: Float[Array, "p n"]) -> Float[Array, "p n"]:
        return jnp.where((labels == d)[None], mu[d][:, None] + matmul(chol[d], z.T), x)

    return jax.lax.fori_loop(labels.min(), labels.max() + 1, with_component, jnp.zeros_like(z.T))


# A loop whose length is not known has no reverse derivative.
_colour_in_runs.defjvp(functools.partial(jax.jvp, _colour_in_groups))
