"""Gaussian and Student-t mixtures.

Both work in each component's whitened coordinates y = L⁻¹(x − mu) and never form Sigma, so scale and conditioning
do not matter. Inside, draws lie along the last axis, which is the one that vectorises.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._noise import Noise
from .base import Mixture, replace
from .parameters import cholesky_of, elliptical_parameters

NU_RANGE = (0.1, 1000.0)


class Moments(NamedTuple):
    """Sums of gamma, gamma y, gamma y yᵀ and log(gamma) − gamma. For a Gaussian, gamma is one."""

    zeroth: Float[Array, "D"]
    first: Float[Array, "D p"]
    second: Float[Array, "D p p"]
    tail: Float[Array, "D"] | None = None


class _Elliptical(Mixture):
    mu: Float[Array, "D p"]
    chol: Float[Array, "D p p"]
    _inverse: Float[Array, "D p p"] | None

    @property
    def dim(self) -> int:
        return self.mu.shape[-1]

    @property
    def cov(self) -> Float[Array, "D p p"]:
        """Sigma = L Lᵀ. For a Student-t this is the scale matrix; the covariance is nu / (nu − 2) times it."""
        return jnp.matmul(self.chol, self.chol.mT, precision="highest")

    def m_step(self, means: Moments) -> Self:
        """The paper's updates of mu and Sigma (sections 3.1 and 4.2), in whitened coordinates."""
        shift = means.first / means.zeroth[:, None]
        factor = jnp.linalg.cholesky(means.second - means.first[:, :, None] * shift[:, None, :])
        # A pivot that is no larger than the rounding error of that subtraction means a singular matrix.
        rounding = 8 * jnp.finfo(factor.dtype).eps * _diagonal(means.second)
        definite = (_diagonal(factor) ** 2 > rounding).all(1)
        mu = self.mu + jnp.einsum("dij,dj->di", self.chol, shift, precision="highest")
        chol = jnp.matmul(self.chol, factor, precision="highest")
        return replace(self, mu=mu, chol=jnp.where(definite[:, None, None], chol, jnp.nan), _inverse=None)

    def expected_statistics(self) -> Moments:
        return Moments(jnp.ones_like(self.alpha), jnp.zeros_like(self.mu), self._identity())

    def _identity(self) -> Float[Array, "D p p"]:
        return jnp.broadcast_to(jnp.eye(self.dim, dtype=self.chol.dtype), self.chol.shape)

    def _prepared(self) -> Self:
        if self._inverse is not None:
            return self
        return replace(self, _inverse=solve_triangular(self.chol, self._identity(), lower=True))

    def _usable(self) -> Bool[Array, "D"]:
        triangular = (jnp.triu(self.chol, 1) == 0).all((1, 2))
        return super()._usable() & triangular & (_diagonal(self.chol) > 0).all(1)

    def _whiten(self, x: Float[Array, "n p"]) -> Float[Array, "D p n"]:
        """Called for both the density and the statistics; XLA computes it once."""
        inverse = self._prepared()._inverse
        return jnp.einsum("dij,djn->din", inverse, x.T[None] - self.mu[:, :, None], precision="highest")

    def _log_determinant(self) -> Float[Array, "D"]:
        return jnp.log(_diagonal(self.chol)).sum(1)

    def _colour(self, z: Float[Array, "n p"], labels: Int[Array, "n"]) -> Float[Array, "n p"]:
        """mu + L z under each draw's own component. One stacked product is cheaper than gathering the factors."""
        size, p = self.mu.shape
        every = jnp.matmul(self.chol.reshape(size * p, p), z.T, precision="highest").reshape(size, p, -1)
        own = labels[None, None] == jnp.arange(size, dtype=labels.dtype)[:, None, None]
        return jnp.where(own, every + self.mu[:, :, None], 0).sum(0).T


def _diagonal(matrices: Float[Array, "D p p"]) -> Float[Array, "D p"]:
    return jnp.where(jnp.eye(matrices.shape[-1], dtype=bool)[None], matrices, 0).sum(-1)


def _moments(y: Float[Array, "D p n"], weights: Float[Array, "D n"]) -> Moments:
    weighted = y * weights[:, None]
    return Moments(weights.sum(1), weighted.sum(2), jnp.einsum("din,djn->dij", weighted, y, precision="highest"))


class GaussianMixture(_Elliptical):
    """Weights `alpha` (D,), means `mu` (D, p) and lower Cholesky factors `chol` (D, p, p).

    `alpha` is normalised. Leading axes make a stack of mixtures, as `replicate` takes.
    """

    def __init__(self, alpha: ArrayLike, mu: ArrayLike, chol: ArrayLike):
        self.alpha, self.mu, self.chol = elliptical_parameters(alpha, mu, chol)
        self._inverse = None

    @classmethod
    def from_covariance(cls, alpha: ArrayLike, mu: ArrayLike, cov: ArrayLike) -> Self:
        return cls(alpha, mu, cholesky_of(cov, mu))

    def component_log_prob(self, x: Float[Array, "n p"]) -> Float[Array, "D n"]:
        constant = self._log_determinant() + self.dim / 2 * math.log(2 * math.pi)
        return -0.5 * jnp.sum(self._whiten(x) ** 2, 1) - constant[:, None]

    def component_sample(self, noise: Noise, labels: Int[Array, "n"]) -> Float[Array, "n p"]:
        return self._colour(noise.normal(self.dim), labels)

    def statistics(self, x: Float[Array, "n p"], weights: Float[Array, "D n"]) -> Moments:
        return _moments(self._whiten(x), weights)


class StudentTMixture(_Elliptical):
    """As `GaussianMixture`, with degrees of freedom `nu`: one for each component, or one number for all."""

    nu: Float[Array, "D"]
    _log_constant: Float[Array, "D"] | None

    def __init__(self, alpha: ArrayLike, mu: ArrayLike, chol: ArrayLike, nu: ArrayLike):
        self.alpha, self.mu, self.chol, self.nu = elliptical_parameters(alpha, mu, chol, nu=nu)
        self._inverse = self._log_constant = None

    @classmethod
    def from_covariance(cls, alpha: ArrayLike, mu: ArrayLike, cov: ArrayLike, nu: ArrayLike) -> Self:
        """`cov` is the scale matrix Sigma."""
        return cls(alpha, mu, cholesky_of(cov, mu), nu)

    def component_log_prob(self, x: Float[Array, "n p"]) -> Float[Array, "D n"]:
        constant: Any = self._prepared()._log_constant
        return constant[:, None] - (self.nu + self.dim)[:, None] / 2 * jnp.log1p(self._relative_distance(x))

    def component_sample(self, noise: Noise, labels: Int[Array, "n"]) -> Float[Array, "n p"]:
        return self._colour(noise.student_t(self.dim, self.nu.at[labels].get(mode="clip")), labels)

    def statistics(self, x: Float[Array, "n p"], weights: Float[Array, "D n"]) -> Moments:
        distance = self._relative_distance(x)
        ratio = 1 + self.dim / self.nu
        moments = _moments(self._whiten(x), weights * ratio[:, None] / (1 + distance))
        log_gamma = jnp.log(ratio)[:, None] - jnp.log1p(distance)
        return moments._replace(tail=jnp.where(weights > 0, weights * log_gamma, 0).sum(1) - moments.zeroth)

    def expected_statistics(self) -> Moments:
        tail = _digamma_gap((self.nu + self.dim) / 2) - _digamma_gap(self.nu / 2) - 1
        return super().expected_statistics()._replace(tail=tail)

    def _refit_nu(self, means: Moments, share: Float[Array, "D"] | float) -> Float[Array, "D"]:
        """Solve log(nu / 2) − digamma(nu / 2) = −1 − E[log u − u], where u is the latent precision.

        A component sees the data for a `share` of the draws and its own prior for the rest. With share = alpha
        that is the EM step of Hoogerheide, Opschoor and van Dijk (2012); the fixed point is the same for any share.
        """
        tail: Any = means.tail
        seen = _digamma_gap((self.nu + self.dim) / 2) - 1 - tail
        gap = jnp.maximum(share * seen + (1 - share) * _digamma_gap(self.nu / 2), 0.5 / NU_RANGE[1])

        # half_nu * gap(half_nu) varies slowly between 1/2 and 1, so this map contracts fast.
        half_nu = jax.lax.fori_loop(0, 24, lambda _, half: half * _digamma_gap(half) / gap, 0.5 / gap)
        return jnp.clip(2 * half_nu, *NU_RANGE)

    def _relative_distance(self, x: Float[Array, "n p"]) -> Float[Array, "D n"]:
        return jnp.sum(self._whiten(x) ** 2, 1) * (1 / self.nu)[:, None]

    def _prepared(self) -> Self:
        if self._log_constant is not None:
            return self
        constant = _log_gamma_ratio(self.nu / 2, self.dim / 2) - self.dim / 2 * math.log(2 * math.pi)
        return replace(super()._prepared(), _log_constant=constant - self._log_determinant())

    def _usable(self) -> Bool[Array, "D"]:
        return super()._usable() & (self.nu > 0)


def _digamma_gap(a: Array) -> Array:
    return jnp.log(a) - digamma(a)


def _log_gamma_ratio(a: Array, b: float) -> Array:
    """log(Gamma(a + b) / (Gamma(a) a^b)). For large a the direct form cancels, so use Stirling's series."""

    def correction(z: Array) -> Array:
        return (1 / 12 - (1 / 360 - (1 / 1260 - 1 / (1680 * z**2)) / z**2) / z**2) / z

    stirling = (a + b - 0.5) * jnp.log1p(b / a) - b + correction(a + b) - correction(a)
    return jnp.where(a > 20, stirling, gammaln(a + b) - gammaln(a) - b * jnp.log(a))
