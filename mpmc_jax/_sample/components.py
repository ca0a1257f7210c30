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

_DEFENSIVE_WEIGHT = 0.03
_DEFENSIVE_NU = 3.0
_EVEN_SHARE = 0.4  # of a large mixture's draws are shared equally, so that minor components can learn and grow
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
        # The transpose is upper triangular, so the general inverse never pivots, and scale does not matter.
        return (u - self.mu[d]) @ np.linalg.inv(self.chol[d].T)

    def squared_distances(self, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "D n"]:
        return np.array([np.sum(self.whitened(d, u) ** 2, 1) for d in range(self.size)]).reshape(self.size, len(u))

    def log_volumes(self) -> Float[np.ndarray, "D"]:
        return np.log(np.diagonal(self.chol, 0, 1, 2)).sum(1)

    def joint_log_probs(self, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "D n"]:
        """log(alpha_d q_d(u)), for the few points that the host looks at between stages."""
        p, nu = self.dim, self.nu
        gammas = np.array([math.lgamma((one + p) / 2) - math.lgamma(one / 2) for one in nu])
        constant = np.log(self.alpha) + gammas - p / 2 * np.log(nu * math.pi) - self.log_volumes()
        return constant[:, None] - (nu + p)[:, None] / 2 * np.log1p(self.squared_distances(u) / nu[:, None])

    def log_prob(self, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n"]:
        return np.logaddexp.reduce(self.joint_log_probs(u), axis=0)

    def owners(self, u: Float[np.ndarray, "n p"]) -> Int[np.ndarray, "n"]:
        return self.joint_log_probs(u).argmax(0)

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
        """Merge the pairs that lose least, until `size` are left.

        The loss is Runnalls' bound on the divergence, but by the roots of the weights: a small component that covers
        a tail or a minor mode is worth more than its mass.
        """
        current = self
        while current.size > size:
            pairs = current._neighbours()
            rooted = current._replace(alpha=np.sqrt(current.alpha))
            volumes = current.log_volumes()
            losses = [
                rooted.alpha[list(pair)]
                @ (np.log(np.diag(rooted.take(list(pair)).pooled()[1])).sum() - volumes[list(pair)])
                for pair in pairs
            ]
            best = int(np.argmin(losses))
            (kept, gone), (alpha, mu, chol, nu) = pairs[best], (field.copy() for field in current)
            alpha[kept], nu[kept] = alpha[kept] + alpha[gone], min(nu[kept], nu[gone])
            mu[kept], chol[kept] = current.take([kept, gone]).pooled()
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

    def proposal(self, capacity: int, dtype: np.dtype) -> Proposal:
        evened, wide = self._proposal_parts()
        weight: Any = np.asarray(_DEFENSIVE_WEIGHT, dtype)
        return Proposal(evened.mixture(capacity, dtype), wide.mixture(1, dtype), weight)

    def proposal_log_prob(self, u: Float[np.ndarray, "n p"]) -> Float[np.ndarray, "n"]:
        evened, wide = self._proposal_parts()
        return evened.joined(wide, _DEFENSIVE_WEIGHT).log_prob(u)

    def _proposal_parts(self) -> tuple[Self, Self]:
        """What is drawn from: these with evened weights, and one wide heavy-tailed component over them all."""
        share = _EVEN_SHARE * self.size / (self.size + 8)
        evened = self._replace(alpha=(1 - share) * self.alpha + share / self.size)
        mean, chol = evened.pooled()
        return evened, type(self)(np.ones(1), mean[None], chol[None], np.array([min(_DEFENSIVE_NU, self.nu.min())]))


@functools.cache
def _template() -> StudentTMixture:
    """An instance to copy: the constructor's checks would each compile a small program."""
    return replace(object.__new__(StudentTMixture), _whitener=None, _log_constant=None)
