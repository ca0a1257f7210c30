"""Quasi-random noise: Sobol points under Owen's nested scrambling, addressed by draw like any other.

Draw i is point i // 16 of scramble i % 16. So any number of draws can be continued, each draw alone is exactly
random, and the scrambles are independent repeats whose spread gives an error.
"""

import functools
import math

import numpy as np
from jaxtyping import Array, Float, UInt32

from .arrays import AnyArray, namespace, special
from .devices import computed_once
from .noise import ANGLE, GOLDEN, LABEL, RADIUS, UNIFORM, Noise

SCRAMBLES = 16  # fewer would gain more, and give errors too noisy to cover
_STUDENT = 1.09  # widens an error from that many repeats, so that two of them cover 95.4%
_BLOCK = 2**16  # points, after which a scramble starts afresh
_SOBOL_DIMS = 1024  # further coordinates use them again, under other scrambles
_UNIFORM_FROM = 128  # the first Sobol coordinate of `uniform`, clear of those that a mixture's normals use
_MIXERS = np.array([0x3D20ADEA, 0x05526C56, 0x53A22864], np.uint32)  # Vegdahl's, for Laine and Karras's hash


class QuasiNoise(Noise):
    """The first Sobol coordinate picks the component. `keys` stay independent."""

    def uniform(self, p: int) -> Float[Array, "n p"]:
        return self._open_unit(*self._sobol(UNIFORM, _UNIFORM_FROM, p)).T

    def normal(self, p: int) -> Float[Array, "n p"]:
        return self._normals(p).T

    def student_t(self, p: int, nu: Float[Array, "n"]) -> Float[Array, "n p"]:
        """Normals, with each pair stretched to the length that it has in `Noise.student_t`."""
        pairs = self._normals(p + p % 2).reshape(-1, 2, len(nu))
        chi_square = self._xp.maximum(pairs[:, 0] ** 2 + pairs[:, 1] ** 2, np.finfo(self._dtype).tiny)
        stretch = self._student_radii(chi_square, nu) / self._xp.sqrt(chi_square)
        return (pairs * stretch[:, None]).reshape(-1, len(nu))[:p].T

    def _label_uniform(self) -> Float[Array, "n"]:
        return computed_once(self._open_unit(*self._sobol(LABEL, 0, 1))[0])

    def _normals(self, p: int) -> Float[Array, "p n"]:
        """The upper half mirrors the lower, so that float32 reaches equally far into both tails."""
        high, low = self._sobol(RADIUS, 1, p)
        upper = high >= np.uint32(2**31)
        z = special(high).ndtri(self._fraction(self._xp.where(upper, ~high, high), low))
        return computed_once(self._xp.where(upper, -z, z))

    def _sobol(self, stream: np.uint32, first: int, rows: int) -> tuple[Array, Array]:
        """The leading 32 bits of each coordinate, and random ones to follow them."""
        xp, point = self._xp, self._index // SCRAMBLES
        scramble = point // _BLOCK * SCRAMBLES + self._index % SCRAMBLES
        # The order is scrambled too. Otherwise every other point, as thinning takes them, would lie in one half.
        point = _reversed(_scrambled(_reversed(point) >> 16, *self._shared_bits(ANGLE, 1, scramble))[0]) >> 16
        tables = xp.asarray(_tables(min(first + rows, _SOBOL_DIMS))[:, np.arange(first, first + rows) % _SOBOL_DIMS])
        bits = tables[0].take(point % 256, 1, mode="clip") ^ tables[1].take(point // 256, 1, mode="clip")
        offset, factor = self._shared_bits(stream, rows, scramble)
        return _reversed(_scrambled(bits, offset, factor)), factor ^ bits * GOLDEN

    def _shared_bits(self, stream: np.uint32, rows: int, scramble: UInt32[AnyArray, "n"]) -> tuple[Array, Array]:
        """The same for every draw of a scramble. NumPy finds it cheaper to look them up than to work them out again."""
        if self._xp is not np:
            return self._bits(stream, rows, scramble)
        lowest = scramble.min(initial=np.iinfo(np.uint32).max)
        places = scramble - lowest
        if places.max(initial=len(places)) > len(places):
            return self._bits(stream, rows, scramble)
        first, second = self._bits(stream, rows, lowest + np.arange(places.max(initial=0) + 1, dtype=np.uint32))
        return first.take(places, 1), second.take(places, 1)


def _scrambled(bits: UInt32[AnyArray, "..."], offset: AnyArray, factor: AnyArray) -> UInt32[AnyArray, "..."]:
    """The bits come reversed, so that carries let each digit depend on just those that lead it (Burley 2020)."""
    mixed = ((bits ^ bits * _MIXERS[0]) + offset) * (factor >> 16 | 1)
    for mixer in _MIXERS[1:]:
        mixed ^= mixed * mixer
    return mixed


@functools.lru_cache(maxsize=16)
def _tables(dim: int) -> UInt32[np.ndarray, "2 dim 256"]:
    """Sobol points 0 to 255, and 0, 256, 512 and so on, with their bits reversed. Any other is the xor of two."""
    from scipy.stats import qmc  # slow to import

    sobol, points = qmc.Sobol(dim, scramble=False), []
    for bit in range(int(math.log2(_BLOCK))):
        points.append(sobol.fast_forward(2**bit - sobol.num_generated).random(1)[0] * 2**32)
    basis = _reversed(np.array(points).astype(np.uint32)).reshape(2, 8, dim, 1)
    return np.bitwise_xor.reduce(
        basis * (np.arange(256, dtype=np.uint32) >> np.arange(8, dtype=np.uint32)[:, None, None] & 1), 1
    )


def _reversed(words: UInt32[AnyArray, "..."]) -> UInt32[AnyArray, "..."]:
    for shift, mask in zip(
        (1, 2, 4, 8), np.array([0x55555555, 0x33333333, 0x0F0F0F0F, 0x00FF00FF], np.uint32), strict=True
    ):
        words = (words >> shift & mask) | (words & mask) << shift
    return words >> 16 | words << 16


def by_scramble(terms: Float[AnyArray, "n ..."]) -> Float[AnyArray, "16 ..."]:
    """Sums of the draws' terms, scaled so that they stand in for those terms in the sum of squares of an error."""
    padded = namespace(terms).pad(terms, [(0, -len(terms) % SCRAMBLES)] + [(0, 0)] * (terms.ndim - 1))
    return padded.reshape(-1, SCRAMBLES, *terms.shape[1:]).sum(0) * (_STUDENT * (SCRAMBLES / (SCRAMBLES - 1)) ** 0.5)


def noise_kind(quasi: bool) -> type[Noise]:
    return QuasiNoise if quasi else Noise
