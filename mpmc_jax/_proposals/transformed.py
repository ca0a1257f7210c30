"""A proposal behind a change of variables."""

from typing import Any, Self

import numpy as np
from jax.sharding import Mesh

from .._base.arrays import Mask, Points, Vector, namespace
from .._base.capacity import update_if
from .._base.modules import replace
from .._base.noise import Noise
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.em import UpdateRule, Weighted
from .._mixtures.reshape import pushed_forward
from .._targets.bijection import Bijection
from .._targets.target import Target
from .._weights.estimates import normalised
from .base import Proposed, Tractable


class Transformed(Tractable):
    """u = T(z) for z from the inner proposal, so that q(u) = inner(z) / |det ∂u/∂z|."""

    inner: Tractable
    bijection: Bijection

    @property
    def dtype(self) -> Any:
        return self.inner.dtype

    @property
    def bytes_per_draw(self) -> int:
        return self.inner.bytes_per_draw

    def prepared(self) -> Self:
        return replace(self, inner=self.inner.prepared())

    def propose(self, noise: Noise, target: Target | None, wanted: Mask) -> Proposed:
        proposed = self.inner.propose(noise, None, wanted)
        u, log_jacobian = self.bijection.forward(proposed.points)
        return Proposed(u, proposed.log_q - log_jacobian)

    def log_prob(self, x: Points, mesh: Mesh | None = None) -> Vector:
        z, log_jacobian = self.bijection.inverse(x)
        return self.inner.log_prob(z, mesh) - log_jacobian

    def refit(self, draws: Weighted, rule: UpdateRule) -> Self:
        """The map first. The components are carried across any change in it, so that EM starts where they were."""
        bijection, changed = self.bijection.refit(draws.x, normalised(draws.log_weights))

        def carried(inner: Tractable) -> Tractable:
            def move(z: Points) -> Points:
                u = self.bijection.forward(inner.from_base(z)[0])[0]
                return inner.to_base(bijection.inverse(u)[0])[0]

            return inner.with_base(pushed_forward(inner.base, move))

        inner = update_if(changed, carried, self.inner)
        return type(self)(inner.refit(_pulled_back(draws, bijection), rule), bijection)

    def refit_base(self, draws: Weighted, rule: UpdateRule) -> Self:
        return replace(self, inner=self.inner.refit_base(_pulled_back(draws, self.bijection), rule))

    @property
    def base(self) -> StudentTMixture:
        return self.inner.base

    def with_base(self, mixture: StudentTMixture) -> Self:
        return replace(self, inner=self.inner.with_base(mixture))

    def to_base(self, u: Points) -> tuple[Points, Vector]:
        z, outer = self.bijection.inverse(u)
        z, inner = self.inner.to_base(z)
        return z, outer + inner

    def from_base(self, z: Points) -> tuple[Points, Vector]:
        z, inner = self.inner.from_base(z)
        u, outer = self.bijection.forward(z)
        return u, outer + inner

    def log_prob_in_base(self, z: Points) -> Vector:
        return self.inner.log_prob_in_base(z)

    def image(self, mixture: StudentTMixture) -> StudentTMixture:
        mixture = self.inner.image(mixture)
        return mixture if self._moves_nothing(mixture) else pushed_forward(mixture, self._forward)

    def preimage(self, mixture: StudentTMixture) -> StudentTMixture:
        mixture = mixture if self._moves_nothing(mixture) else pushed_forward(mixture, self._inverse)
        return self.inner.preimage(mixture)

    def undefended(self) -> Self:
        return replace(self, inner=self.inner.undefended())

    def _forward(self, z: Points) -> Points:
        return self.bijection.forward(z)[0]

    def _inverse(self, u: Points) -> Points:
        return self.bijection.inverse(u)[0]

    def _moves_nothing(self, mixture: StudentTMixture) -> bool:
        """As far as can be known without values, under a trace."""
        is_identity = self.bijection.is_identity
        return not mixture.num_components or (namespace(is_identity) is np and bool(is_identity))


def _pulled_back(draws: Weighted, bijection: Bijection) -> Weighted:
    z, log_jacobian = bijection.inverse(draws.x)
    return draws._replace(x=z, log_target=None if draws.log_target is None else draws.log_target + log_jacobian)
