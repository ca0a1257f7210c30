"""Random numbers addressed by draw, so that tile sizes and device counts never change a result.

The bits are Threefry-2x32 (Salmon et al. 2011), the cipher behind `jax.random`, applied to (draw, column). It is
spelled out here because JAX's CPU version is a loop that cannot fuse with its neighbours, at twice the cost.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LABEL, _RADIUS, _ANGLE, _UNIFORM, _KEYS = (np.uint32(stream << 28) for stream in range(1, 6))


@jax.jit
def threefry(key: UInt32[Array, "2"], a: UInt32[Array, "..."], b: UInt32[Array, "..."]) -> tuple[Array, Array]:
    # Spread over the draws first, or XLA makes a kernel of each sum of a key word and a constant.
    first, second = (jnp.broadcast_to(key[i], a.shape) for i in range(2))
    words = (first, second, first ^ second ^ np.uint32(0x1BD11BDA))
    a, b = a + words[0], b + words[1]
    for block in range(5):
        for bits in _ROTATIONS[block % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a, b = a + words[(block + 1) % 3], b + words[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


class Noise(eqx.Module):
    """The randomness of n draws, as handed to `Mixture.component_sample`.

    Each method returns the same values every time it is called, so ask once for all the columns that you need.
    `keys`, `uniform` and `normal` are independent of each other.
    """

    _key: UInt32[Array, "2"]
    _index: UInt32[Array, "n"]
    _dtype: Any = eqx.field(static=True)

    def __init__(self, key: PRNGKeyArray, index: UInt32[Array, "n"], dtype: Any):
        threefry_key = jax.random.key_impl(key) == "threefry2x32"
        self._key = jax.random.key_data(key) if threefry_key else jax.random.bits(key, (2,), jnp.uint32)
        self._index, self._dtype = index, dtype

    def keys(self) -> PRNGKeyArray:
        """One JAX key for each draw."""
        a, b = self._bits(_KEYS, 1)
        return jax.random.wrap_key_data(jnp.stack([a[0], b[0]], axis=-1), impl="threefry2x32")

    def uniform(self, p: int) -> Float[Array, "n p"]:
        """Uniform on (0, 1)."""
        return self._open_unit(*self._bits(_UNIFORM, p)).T

    def normal(self, p: int) -> Float[Array, "n p"]:
        """Standard normal, by Box and Muller."""
        return self._spin(jnp.sqrt(self._chi_square_pairs(p)), p)

    def student_t(self, p: int, nu: Float[Array, "n"]) -> Float[Array, "n p"]:
        """Standard multivariate t, exactly and without a gamma sampler. Shares its randomness with `normal`.

        Given k earlier coordinates of squared length r², the next two are t with nu + k degrees of freedom,
        and their own squared length is (nu + r²)(exp(c / (nu + k)) - 1), where c is chi-square with 2.
        """
        chi_square = self._chi_square_pairs(p)
        pairs = len(chi_square)
        growth = chi_square / (nu[None] + 2 * jnp.arange(pairs, dtype=self._dtype)[:, None])
        squared = nu[None] * jnp.expm1(growth)
        if pairs > 1:
            earlier = jnp.matmul(jnp.tri(pairs, k=-1, dtype=self._dtype), growth, precision="highest")
            squared = squared * jnp.exp(earlier)
        return self._spin(jnp.sqrt(jnp.minimum(squared, jnp.finfo(self._dtype).max)), p)

    def _label_uniform(self) -> Float[Array, "n"]:
        return self._open_unit(*self._bits(_LABEL, 1))[0]

    def _bits(self, stream: np.uint32, rows: int) -> tuple[Array, Array]:
        shape = (rows, len(self._index))
        column = stream + jax.lax.broadcasted_iota(jnp.uint32, shape, 0)
        return threefry(self._key, jnp.broadcast_to(self._index, shape), column)

    def _fraction(self, high: Array, low: Array) -> Array:
        """31 bits of each word as a number in (0, 1], so that float32 reaches as far into the tails as float64."""
        high, low = ((word >> 1).astype(jnp.int32).astype(self._dtype) for word in (high, low))
        return (high + (low + 0.5) * 2.0**-31) * 2.0**-31

    def _open_unit(self, high: Array, low: Array) -> Array:
        return jnp.minimum(self._fraction(high, low), 1 - jnp.finfo(self._dtype).epsneg)

    def _chi_square_pairs(self, p: int) -> Float[Array, "pairs n"]:
        return -2 * jnp.log(self._fraction(*self._bits(_RADIUS, (p + 1) // 2)))

    def _spin(self, radius: Float[Array, "pairs n"], p: int) -> Float[Array, "n p"]:
        """Give each radius a uniform direction in its plane, by the tangent of half the angle."""
        tangent = _tangent((self._fraction(*self._bits(_ANGLE, len(radius))) - 0.5) * math.pi)
        scale = radius / (1 + tangent**2)
        # A select, since XLA would recompute the random bits for each half of a concatenation.
        first = jax.lax.broadcasted_iota(jnp.int32, (2, *radius.shape), 0) == 0
        pairs = scale[None] * jnp.where(first, 1 - tangent[None] ** 2, 2 * tangent[None])
        return pairs.reshape(-1, radius.shape[1])[:p].T


def _tangent(angle: Array) -> Array:
    """tan on [-pi/2, pi/2] from the Taylor series of sin and cos: XLA's own are several times slower on a CPU."""
    square, sine, cosine = angle**2, jnp.zeros_like(angle), jnp.zeros_like(angle)
    for term in reversed(range(11 if angle.dtype.itemsize > 4 else 7)):  # enough to reach rounding error
        sine = sine * square + (-1) ** term / math.factorial(2 * term + 1)
        cosine = cosine * square + (-1) ** term / math.factorial(2 * term)
    return angle * sine / jnp.maximum(cosine, jnp.finfo(angle.dtype).eps ** 2)
