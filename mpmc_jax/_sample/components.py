"""The mixture's structure, kept on the host: components are added, split, merged and dropped between stages."""

import functools
import math
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from .._mixtures.base import replace
from .._mixtures.elliptical import StudentTMixture
from .._modes import triangular
from .._proposal import Proposal

DEFENSIVE_WEIGHT = 0.03
_DEFENSIVE_NU = 3.0
_EVEN_SHARE = 0.15  # of the draws go by the root of alpha, so that small components are still measured
_SPLIT_OFFSET = 0.7


class Components(NamedTuple):
    """The live components of a Student-t mixture, in float64."""

    alpha: Float[np.ndarray, "D"]
    mu: Float[np.ndarray, "D p"]
    chol: Float[np.ndarray, "D p p"]
    nu: Float[np.ndarray, "D"]

    @classmethod
    def of(cls, alpha: Any, mu: Any, chol: Any, nu: Any) -> Self:
        """Keeps the components that have weight and sound parameters."""
        mu = np.asarray(mu, float)
        size, p = mu.shape
        alpha, nu = (np.broadcast_to(np.asarray(values, float), size) for values in (alpha, nu))
        chol = np.broadcast_to(np.asarray(chol, float), (size, p, p))
        sound = np.isfinite(mu).all(1) & np.isfinite(chol).all((1, 2)) & (np.diagonal(chol, 0, 1, 2) > 0).all(1)
        return cls(alpha, mu, chol, nu).take(sound & (alpha > 0))

    @property
    def size(self) -> int:
        return len(self.alpha)

    @property
    def dim(self) -> int:
        return self.mu.shape[1]

    def take(self, which: Any) -> Self:
        alpha, *rest = (field[which] for field in self)
        return type(self)(alpha / alpha.sum(), *rest)

    def joined(self, other: Self, share: float) -> Self:
        """Both sets, with `share` of the weight going to the other."""
        parts = self._replace(alpha=(1 - share) * self.alpha), other._replace(alpha=share * other.alpha)
        return type(self)(*map(np.concatenate, zip(*parts, strict=True))).take(slice(None))

    def whitened(self, d: int, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n p"]:
        # Equilibrated first: the general solver's pivoting knows nothing of the triangle.
        scale = np.abs(self.chol[d]).max(1)
        return ((u - self.mu[d]) / scale) @ np.linalg.pinv(self.chol[d] / scale[:, None], rcond=0).T

    def squared_distances(self, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "D n"]:
        return np.array([np.sum(self.whitened(d, u) ** 2, 1) for d in range(self.size)]).reshape(self.size, len(u))

    def log_volumes(self) -> Float[np.ndarray, "D"]:
        return np.log(np.diagonal(self.chol, 0, 1, 2)).sum(1)

    def owners(self, u: Float[np.ndarray, "n p"]) -> Int[np.ndarray, "n"]:
        """The component that best explains each point. Tails are equalised, so that the heaviest does not take all."""
        distance = np.log1p(self.squared_distances(u) / (nu := self.nu.mean())) * (nu + self.dim) / 2
        return np.argmax((np.log(self.alpha) - self.log_volumes())[:, None] - distance, axis=0)

    def pooled(self) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "p p"]]:
        """The mean and Cholesky factor of one component that stands for all."""
        mean = self.alpha @ self.mu
        roots = np.concatenate([self.chol, (self.mu - mean)[:, :, None]], 2) * np.sqrt(self.alpha)[:, None, None]
        return mean, triangular(np.concatenate(list(roots), 1), np)

    def split(self, d: int, direction: Float[np.ndarray, "p"]) -> Self:
        """Two halves of component d along a unit vector in its whitened coordinates. The second goes last."""
        axis = self.chol[d] @ direction
        narrower = self.chol[d] - (1 - math.sqrt(1.1 - _SPLIT_OFFSET**2)) * np.outer(axis, direction)
        alpha, mu, chol, nu = (np.concatenate([field, field[d : d + 1]]) for field in self)
        alpha[[d, -1]] /= 2
        mu[[d, -1]] += _SPLIT_OFFSET * np.array([axis, -axis])
        chol[[d, -1]] = triangular(narrower, np)
        return type(self)(alpha, mu, chol, nu)

    def reduced(self, size: int) -> Self:
        """Merge the pairs that lose least, by Runnalls' bound on the divergence, until `size` are left."""
        current = self
        while current.size > size:
            pairs = current._neighbours()
            merged = [current.take(list(pair)).pooled() for pair in pairs]
            volumes = current.log_volumes()
            losses = [
                current.alpha[list(pair)] @ (np.log(np.diag(chol)).sum() - volumes[list(pair)])
                for pair, (_, chol) in zip(pairs, merged, strict=True)
            ]
            best = int(np.argmin(losses))
            (kept, gone), (alpha, mu, chol, nu) = pairs[best], (field.copy() for field in current)
            alpha[kept], nu[kept] = alpha[kept] + alpha[gone], min(nu[kept], nu[gone])
            mu[kept], chol[kept] = merged[best]
            current = type(self)(alpha, mu, chol, nu).take(np.arange(current.size) != gone)
        return current

    def _neighbours(self) -> list[tuple[int, int]]:
        distances = self.squared_distances(self.mu)
        nearest = np.argsort(distances + distances.T + np.diag(np.full(self.size, np.inf)), 1)[:, :2]
        return sorted({(min(a, int(b)), max(a, int(b))) for a, row in enumerate(nearest) for b in row if a != b})

    def mixture(self, capacity: int, dtype: np.dtype) -> StudentTMixture:
        """Padded with weightless copies, so that stages see few shapes."""
        rows = np.minimum(np.arange(capacity), self.size - 1)
        fields = {name: field[rows].astype(dtype) for name, field in self._asdict().items()}
        fields["alpha"][self.size :] = 0
        return replace(_template(), **fields)

    def proposal(self, capacity: int, dtype: np.dtype, bare: bool = False) -> Proposal:
        """What is drawn from: evened weights, and one wide heavy-tailed component over everything."""
        if bare:
            return Proposal(self.mixture(capacity, dtype))
        root = np.sqrt(self.alpha)
        evened = self._replace(alpha=(1 - _EVEN_SHARE) * self.alpha + _EVEN_SHARE * root / root.sum())
        mean, chol = evened.pooled()
        wide = type(self)(np.ones(1), mean[None], chol[None], np.array([min(_DEFENSIVE_NU, self.nu.min())]))
        weight: Any = np.asarray(DEFENSIVE_WEIGHT, dtype)
        return Proposal(evened.mixture(capacity, dtype), wide.mixture(1, dtype), weight)


@functools.cache
def _template() -> StudentTMixture:
    """An instance to copy: the constructor's checks would each compile a small program."""
    return replace(object.__new__(StudentTMixture), _whitener=None, _log_constant=None)
