"""A mixture as a proposal, with its defensive part (Hesterberg 1995)."""

from typing import Any, NamedTuple, Self

import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float, Int

from .._base.arrays import AnyArray, Mask, Points, Scalar, Vector, namespace
from .._base.modules import replace
from .._base.noise import Noise
from .._mixtures.base import Mixture
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import UpdateRule, Weighted, refit
from .._mixtures.merge import match_moments
from .._mixtures.reshape import light_nu, num_live, only, side_by_side, unchecked_student_t
from .._targets.target import Target
from .base import Proposed, Tractable

# The weight and nu of the defensive component. It bounds the weights of any target with lighter tails.
DEFENCE = (0.1, 3.0)
EVEN_SHARE = 0.4  # of a large mixture's draws are shared equally, so that minor components can learn and grow
_LEAST_ALPHA = 1e-7  # a component below it has no draws to learn from, even with an even share
_LEAST_NU = 0.3  # heavier tails overflow


class Components(NamedTuple):
    mixture: Mixture  # holding what its density and its statistics at the draws have in common
    labels: Int[AnyArray, "n"]
    responsibilities: Float[AnyArray, "D n"]


class MixtureProposal(DefensiveMixture, Tractable):
    """q = (1 − defensive_weight) · mixture + defensive_weight · defensive (the paper's section 3.2).

    `run` is given its defensive part. With a `defensive_nu`, as in `sample`, that part is one Student-t with the
    mixture's own mean and scale, and a share of the mixture's weight is spread evenly over its components.
    """

    defensive_nu: Scalar | None = None
    even_share: Scalar | None = None  # None lets it grow with the number of components

    @classmethod
    def defending(cls, mixture: StudentTMixture, defence: tuple[float, float] | None = None) -> Self:
        xp = namespace(mixture.alpha)
        weight, nu = (xp.asarray(value, mixture.alpha.dtype) for value in defence or DEFENCE)
        return cls(mixture, None, weight, nu)

    def prepared(self) -> Self:
        if self.defensive_nu is None:
            return super().prepared()
        # As one mixture, all the components share each matrix product.
        return type(self)(self._with_defence()).prepared()

    def propose(self, noise: Noise, target: Target | None, wanted: Mask) -> Proposed:
        prepared = self.prepared()
        x, labels = prepared.sample(noise)
        near = prepared.near(x)
        log_q, responsibilities = near.assess(x)
        return Proposed(x, log_q, 0, Components(near.mixture, labels, responsibilities))

    def log_prob(self, x: Points, mesh: Mesh | None = None) -> Vector:
        return DefensiveMixture.log_prob(self, x, mesh)

    def refit(self, draws: Weighted, rule: UpdateRule) -> Self:
        """The defensive part follows the mixture, so it takes no share of the draws in the E-step."""
        if self.defensive_nu is None:
            return replace(self, mixture=refit(self, draws, rule))
        mixture: Any = refit(DefensiveMixture(self.mixture), draws, rule)
        nu = namespace(mixture.nu).clip(mixture.nu, _LEAST_NU, light_nu(mixture.dim))
        return self.with_base(only(replace(mixture, nu=nu), mixture.alpha > _LEAST_ALPHA))

    @property
    def base(self) -> Any:
        return self.mixture

    def with_base(self, mixture: StudentTMixture) -> Self:
        return replace(self, mixture=mixture)

    def to_base(self, u: Points) -> tuple[Points, Vector]:
        return u, namespace(u).zeros(len(u), u.dtype)

    def from_base(self, z: Points) -> tuple[Points, Vector]:
        return self.to_base(z)

    def log_prob_in_base(self, z: Points) -> Vector:
        return self.log_prob(z)

    def image(self, mixture: StudentTMixture) -> StudentTMixture:
        return mixture

    def preimage(self, mixture: StudentTMixture) -> StudentTMixture:
        return mixture

    def undefended(self) -> Self:
        return type(self)(self.mixture)

    def _with_defence(self) -> StudentTMixture:
        mixture = self.base
        xp = namespace(mixture.alpha)
        live = mixture.alpha > 0
        count = xp.maximum(num_live(mixture), 1).astype(mixture.alpha.dtype)
        share = EVEN_SHARE * count / (count + 2) if self.even_share is None else self.even_share
        evened = replace(mixture, alpha=xp.where(live, (1 - share) * mixture.alpha + share / count, 0))
        mean, chol = match_moments(evened.alpha, evened.mu, evened.chol)
        nu = xp.minimum(self.defensive_nu, xp.where(live, mixture.nu, np.inf).min())
        wide = unchecked_student_t(xp.ones(1, mean.dtype), mean[None], chol[None], nu[None])
        return side_by_side(evened, wide, self.defensive_weight)
