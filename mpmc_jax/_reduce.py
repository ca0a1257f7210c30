"""A smaller mixture from a larger one, by greedy merges (Runnalls 2007)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._inputs import as_count
from ._mixtures.base import replace
from ._mixtures.elliptical import GaussianMixture, StudentTMixture


def reduce_mixture(mixture: GaussianMixture | StudentTMixture, num_components: int) -> Any:
    """Merge components in pairs, cheapest first, until `num_components` are left. The heaviest comes first.

    A merge keeps the mixture's mean and covariance. Two Student-t components merge to the smaller of their `nu`;
    where that is 2 or less there is no covariance, and the scale matrices take its place.
    A mixture that is already small enough comes back unchanged.
    """
    if not isinstance(mixture, GaussianMixture | StudentTMixture):
        raise TypeError(f"mixture must be a GaussianMixture or a StudentTMixture; got {type(mixture).__name__}")
    mixture._require_single("reduce_mixture")
    size = as_count(num_components, "num_components")
    return mixture if size >= mixture.num_components else _reduce(mixture, size)


class _Component(NamedTuple):
    alpha: Float[Array, ""]
    mu: Float[Array, "p"]
    chol: Float[Array, "p p"]
    nu: Float[Array, ""] | None = None


@eqx.filter_jit
def _reduce(mixture: GaussianMixture | StudentTMixture, size: int) -> Any:
    total = mixture.num_components
    slots = jnp.arange(total)

    def pick(parts: _Component, index: Array) -> _Component:
        return jax.tree.map(lambda leaf: leaf[index], parts)

    def costs_with(parts: _Component, i: Array) -> Float[Array, "D"]:
        return jnp.where(slots == i, jnp.inf, jax.vmap(_cost, (None, 0))(pick(parts, i), parts))

    def merge_cheapest(_: Array, carry: tuple[_Component, Array]) -> tuple[_Component, Array]:
        parts, costs = carry
        i, j = jnp.divmod(jnp.argmin(costs), total)
        parts = jax.tree.map(lambda leaf, new: leaf.at[i].set(new), parts, _merge(pick(parts, i), pick(parts, j)))
        parts = parts._replace(alpha=parts.alpha.at[j].set(0))
        fresh = costs_with(parts, i)
        return parts, costs.at[i].set(fresh).at[:, i].set(fresh).at[j].set(jnp.inf).at[:, j].set(jnp.inf)

    parts = _Component(mixture.alpha, mixture.mu, mixture.chol, getattr(mixture, "nu", None))
    costs = jax.lax.map(lambda i: costs_with(parts, i), slots)
    parts, _ = jax.lax.fori_loop(0, jnp.sum(mixture.alpha > 0) - size, merge_cheapest, (parts, costs))
    kept = pick(parts, jnp.argsort(-parts.alpha)[:size])
    return replace(mixture, **{name: value for name, value in kept._asdict().items() if value is not None})


def _cost(a: _Component, b: _Component) -> Float[Array, ""]:
    """Runnalls' bound on the KL divergence that the merge adds, with scale matrices read as covariances."""
    merged = _match_moments(a, b)
    growth = [part.alpha * jnp.log(jnp.diag(merged.chol) / jnp.diag(part.chol)).sum() for part in (a, b)]
    return jnp.where((a.alpha > 0) & (b.alpha > 0), growth[0] + growth[1], jnp.inf)


def _merge(a: _Component, b: _Component) -> _Component:
    if a.nu is None or b.nu is None:
        return _match_moments(a, b)
    nu = jnp.minimum(a.nu, b.nu)

    def sd_ratio(own: Array) -> Array:
        return jnp.where(nu > 2, jnp.sqrt(own / (own - 2)), 1)

    merged = _match_moments(a._replace(chol=a.chol * sd_ratio(a.nu)), b._replace(chol=b.chol * sd_ratio(b.nu)))
    return merged._replace(chol=merged.chol / sd_ratio(nu), nu=nu)


def _match_moments(a: _Component, b: _Component) -> _Component:
    """The Gaussian with the pair's mean and covariance. By QR, so that no covariance is ever formed."""
    alpha, gap = a.alpha + b.alpha, b.mu - a.mu
    first, second = jnp.sqrt(a.alpha / alpha), jnp.sqrt(b.alpha / alpha)
    upper = jnp.linalg.qr(jnp.concatenate([first * a.chol.T, second * b.chol.T, first * second * gap[None]]), mode="r")
    return _Component(alpha, a.mu + b.alpha / alpha * gap, upper.T * jnp.sign(jnp.diag(upper))[None])
