"""The density that draws come from: the adapted mixture, plus a fixed defensive one where there is any."""

from typing import Any, Self

from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._base.arrays import Points, Scalar, Vector, namespace
from .._base.devices import localised
from .._base.modules import Module, replace
from .._base.noise import Noise
from .._base.tiles import sweep
from .base import Mixture, choose_labels, log_sum_exp, shifted_shares


class DefensiveMixture(Module):
    """(1 − defensive_weight) · mixture + defensive_weight · defensive."""

    mixture: Mixture
    defensive: Mixture | None = None
    defensive_weight: Scalar | None = None

    @property
    def dtype(self) -> Any:
        return self.mixture.alpha.dtype

    @property
    def bytes_per_draw(self) -> int:
        return sum(part._draw_width() for part in self._parts()) * self.dtype.itemsize

    def prepared(self) -> Self:
        defensive = None if self.defensive is None else self.defensive._prepared()
        return replace(self, mixture=self.mixture._prepared(), defensive=defensive)

    def near(self, x: Points) -> Self:
        return replace(self, mixture=localised(self.mixture)._near(x))

    @property
    def num_runs(self) -> int:
        return sum(part.num_components for part in self._parts()) if self.mixture._gains_from_runs() else 0

    def labels(self, noise: Noise) -> Int[Array, "n"]:
        """Each draw's component. Those from D upward belong to the defensive part."""
        return choose_labels(noise, localised(self)._alpha())

    def sample(self, noise: Noise) -> tuple[Points, Int[Array, "n"]]:
        """Points and their `labels`."""
        self = localised(self)
        labels = self.labels(noise)
        size = self.mixture.num_components
        x = self.mixture.component_sample(noise, labels.clip(None, size - 1))
        if self.defensive is not None:
            # Sharing the noise is sound, since each draw keeps just one of the two.
            fixed = self.defensive.component_sample(noise, (labels - size).clip(0))
            x = namespace(x).where((labels < size)[None], x.T, fixed.T).T
        return x, labels

    def assess(self, x: Points) -> tuple[Vector, Float[Array, "D n"]]:
        """log q(x), and the responsibilities of the adapted components."""
        log_q, responsibilities = log_sum_exp(self._joint(x))
        return log_q, responsibilities[: self.mixture.num_components]

    def log_prob(self, x: Points, mesh: Mesh | None = None) -> Vector:
        prepared, xp = self.prepared(), namespace(x)

        def tile(index: Array, valid: Array, points: Points) -> tuple[tuple, Vector]:
            return (), shifted_shares(prepared._joint(points))[0]

        return sweep(tile, len(x), self.bytes_per_draw, x, mesh, xp)[1]

    def _joint(self, x: Points) -> Float[Array, "components n"]:
        """log(alpha_d q_d(x))."""
        self, xp = localised(self), namespace(x)
        components = [part.component_log_prob(x) for part in self._parts()]
        return (components[0] if len(components) == 1 else xp.concatenate(components)) + xp.log(self._alpha())[:, None]

    def _parts(self) -> list[Mixture]:
        return [self.mixture] if self.defensive is None else [self.mixture, self.defensive]

    def _alpha(self) -> Float[Array, "components"]:
        shares: list[Any] = [1] if self.defensive_weight is None else [1 - self.defensive_weight, self.defensive_weight]
        parts = zip(shares, self._parts(), strict=True)
        xp = namespace(*shares, *(part.alpha for part in self._parts()))
        return xp.concatenate([share * part.alpha / part.alpha.sum() for share, part in parts])
