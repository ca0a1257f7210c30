"""NumPyro's distributions with densities that are zero outside their supports, and supports that hold their mass.

NumPyro masks a density only while it validates, and gives a mixture the support of its first component. A Markov chain
survives both, and an evidence does not.
"""

import copy
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._base.arrays import namespace
from .numpyro_sites import elementwise, is_wrapper, point_masses, support_ends


def within_support(distribution: Any) -> Any:
    from numpyro.distributions import TransformedDistribution

    mended = _mended_class()
    if isinstance(distribution, mended) or distribution.support is None or point_masses(distribution):
        return distribution
    if is_wrapper(distribution) or type(distribution) is TransformedDistribution:
        inner = within_support(distribution.base_dist)
        if inner is not distribution.base_dist:
            distribution = copy.copy(distribution)
            distribution.base_dist = inner
            distribution._validate_args = False
        if is_wrapper(distribution):
            return distribution
    return mended(distribution) if _components(distribution) or _has_ends(distribution.support) else distribution


def _components(distribution: Any) -> list:
    return list(getattr(distribution, "component_distributions", ()))


def _has_ends(support: Any) -> bool:
    """A circle has none: its density repeats."""
    from numpyro.distributions import constraints

    support = elementwise(support)
    is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
    return is_bounded and not isinstance(support, type(constraints.circular))


def _whole_support(distribution: Any) -> Any:
    """The least interval that holds every component of a mixture. Any other support stands as it is stated."""
    from numpyro.distributions import constraints

    supports = [within_support(part).support for part in _components(distribution)]
    if not supports or distribution.support.is_discrete or any(elementwise(one).event_dim for one in supports):
        return distribution.support
    lowers, uppers = zip(*(support_ends(one, distribution.shape()) for one in supports), strict=True)
    xp = namespace(*lowers, *uppers)
    lower, upper = functools.reduce(xp.minimum, lowers), functools.reduce(xp.maximum, uppers)
    has_lower, has_upper = (
        all(hasattr(elementwise(one), end) for one in supports) for end in ("lower_bound", "upper_bound")
    )
    if has_lower:
        whole = constraints.interval(lower, upper) if has_upper else constraints.greater_than(lower)
    else:
        whole = constraints.less_than(upper) if has_upper else constraints.real
    return constraints.independent(whole, distribution.event_dim) if distribution.event_dim else whole


def _log_prob(distribution: Any, value: Array) -> Array:
    parts = _components(distribution)
    if parts:
        terms = jnp.stack(jnp.broadcast_arrays(*(within_support(part).log_prob(value) for part in parts)), -1)
        return jax.nn.logsumexp(jax.nn.log_softmax(distribution.mixing_distribution.logits) + terms, -1)
    support = elementwise(distribution.support)
    outside = (value < getattr(support, "lower_bound", -jnp.inf)) | (value > getattr(support, "upper_bound", jnp.inf))
    outside = outside.any(tuple(range(-distribution.event_dim, 0)))
    return jnp.where(outside, -jnp.inf, distribution.log_prob(value))


@functools.cache
def _mended_class() -> type:
    from numpyro.distributions import Distribution

    class WithinSupport(Distribution):
        pytree_data_fields = ("stated",)

        def __init__(self, stated: Any):
            self.stated = stated
            super().__init__(stated.batch_shape, stated.event_shape, validate_args=False)

        @property
        def support(self) -> Any:  # type: ignore[override]
            return _whole_support(self.stated)

        def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
            return self.stated.sample(key, sample_shape)

        def log_prob(self, value: Any, intermediates: Any = None) -> Array:
            return _log_prob(self.stated, jnp.asarray(value))  # NumPy's data cannot be held against a traced end

    return WithinSupport
