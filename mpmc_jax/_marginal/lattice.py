"""Randomly shifted rank-1 lattices (Cranley and Patterson 1976), as normal points.

Point k of N is k z / N + Δ modulo one, for a generating vector z and a uniform shift Δ. Each is uniform, so a mean over
them is unbiased, and it converges faster than any power of N if the integrand fades smoothly at the cube's faces.
Fractions are held as 32-bit words, whose arithmetic wraps round.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

_CANDIDATES = 128  # for each entry of a generating vector
_WEIGHT = 0.3  # of an interaction between coordinates, beside one of the next lower order


def spacing(sizes: Int[np.ndarray, "n"], p: int) -> UInt32[np.ndarray, "n p"]:
    """z / N, for each size N, which is a power of two."""
    levels = np.log2(sizes).astype(int)
    table = np.zeros((levels.max() + 1, p), np.uint32)
    for level in np.flatnonzero(np.bincount(levels)):
        table[level] = generating_vector(2**level, p) << (32 - level)
    return table[levels]


@functools.cache
def generating_vector(size: int, p: int) -> Int[np.ndarray, "p"]:
    """Component by component (Sloan and Reztsov 2002), for the least worst-case error in a weighted Korobov space."""
    odd = np.arange(1, size // 2, 2)
    candidates = np.random.default_rng(0).permutation(odd)[:_CANDIDATES]
    fractions = np.outer(np.append(1, candidates), np.arange(size)) % size / size
    kernel = 1 + _WEIGHT * 2 * math.pi**2 * (fractions**2 - fractions + 1 / 6)
    vector, so_far = [1], kernel[0]
    for _ in range(p - 1):
        best = np.argmin(kernel[1:] @ so_far)
        vector.append(candidates[best])
        so_far = so_far * kernel[1 + best]
    return np.array(vector)


def normal_points(
    origin: UInt32[Array, "p"], stride: UInt32[Array, "p"], n: int, is_folded: Bool[Array, ""], dtype: np.dtype
) -> Float[Array, "p n"]:
    """Folding is the baker's transformation (Hickernell 2002). It pairs each point with its opposite."""
    words = origin[:, None] + stride[:, None] * np.arange(n, dtype=np.uint32)[None]
    words = jnp.where(is_folded, jnp.where(words >> 31 == 0, words << 1, ~(words << 1)), words)
    # The upper half mirrors the lower, so that float32 reaches equally far into both tails.
    is_upper = words >> 31 == 1
    tail = (jnp.where(is_upper, ~words, words).astype(np.int32).astype(dtype) + 0.5) * 2.0**-32
    return jnp.where(is_upper, -1, 1).astype(dtype) * jax.scipy.special.ndtri(tail)
