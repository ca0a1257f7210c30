"""The M-step: from weighted draws, or their running sums, to a new mixture."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from ._inputs import as_array, as_flag, as_floats, float_dtype, is_traced
from ._mixtures.base import Mixture, check_mixture, replace
from ._mixtures.elliptical import StudentTMixture
from ._mixtures.numerical import numerical_m_step
from ._proposal import Proposal
from ._tally import Tally, relative_weights
from ._tiles import sweep


class UpdateRule(eqx.Module):
    """Which parameters move, and how far."""

    adapt_components: bool = eqx.field(static=True, default=True)
    adapt_nu: bool = eqx.field(static=True, default=False)
    shrinkage: Float[Array, ""] | None = None  # the previous component counts as this many draws
    full_nu_step: bool = eqx.field(static=True, default=False)  # see StudentTMixture._refit_nu

    def check(self, mixture: Mixture) -> None:
        if self.adapt_nu and not isinstance(mixture, StudentTMixture):
            raise TypeError(f"adapt_nu=True needs a StudentTMixture; got {type(mixture).__name__}")
        if self.adapt_nu and not self.adapt_components:
            raise ValueError("adapt_nu=True changes the components, so it needs adapt_components=True; got False")

    def uses_statistics(self, mixture: Mixture) -> bool:
        return self.adapt_components and type(mixture).statistics is not Mixture.statistics

    def needs_draws(self, mixture: Mixture) -> bool:
        return self.adapt_components and not self.uses_statistics(mixture)


def memberships(responsibilities: Float[Array, "D n"], labels: Int[Array, "n"] | None) -> Float[Array, "D n"]:
    """Rao-Blackwellised, rho_d(X) (the paper's equation 8); plain, the indicator 1{Z = d} (equation 12)."""
    if labels is None:
        return responsibilities
    components = np.arange(len(responsibilities), dtype=labels.dtype)
    return (labels[None] == components[:, None]).astype(responsibilities.dtype)


def component_sums(
    mixture: Mixture,
    x: Float[Array, "n p"],
    log_weights: Float[Array, "n"],
    shares: Float[Array, "D n"],
    rule: UpdateRule,
) -> tuple[Float[Array, "D"] | None, PyTree]:
    """Everything that the M-step needs from one tile, as the extras of a Tally."""
    weights = relative_weights(log_weights)[1][None]
    weights = jnp.where(weights > 0, weights * shares, 0)
    statistics = mixture.statistics(x, weights) if rule.uses_statistics(mixture) else None
    squares = None if rule.shrinkage is None else jnp.sum(weights**2, 1)
    return squares, (weights.sum(1), statistics)


def maximise(
    mixture: Mixture, tally: Tally, rule: UpdateRule, refitted: Mixture | None = None
) -> tuple[Mixture, Bool[Array, ""]]:
    """The new mixture, and whether there is one: if every component fails, the old mixture stays.

    A component that fails keeps its old parameters, with weight zero.
    """
    squares, (mass, statistics) = tally.extras
    alpha = mass / mass.sum()
    keep = None
    if rule.shrinkage is not None and squares is not None:
        effective_count = jnp.where(squares > 0, mass**2 / squares, 0)
        prior_count = jnp.asarray(rule.shrinkage, mass.dtype)
        keep = prior_count / (prior_count + effective_count)

    if statistics is not None:
        means = jax.tree.map(lambda leaf: leaf / _per_component(mass, leaf), statistics)
        if keep is not None and (expected := mixture.expected_statistics()) is not None:
            means, keep = _blend(means, expected, keep), None
        refitted = mixture.m_step(means)
        if rule.adapt_nu and isinstance(mixture, StudentTMixture):
            refitted = replace(refitted, nu=mixture._refit_nu(means, 1.0 if rule.full_nu_step else alpha))
    if refitted is None:
        refitted = mixture
    elif keep is not None:
        refitted = _blend(refitted, mixture, keep)

    alive = refitted._usable() & (alpha > jnp.finfo(alpha.dtype).eps)
    alpha = jnp.where(alive, alpha, 0)
    updated = jax.tree.map(
        lambda new, old: jnp.where(_per_component(alive, new), new, old) if eqx.is_array(new) else old,
        refitted,
        mixture,
    )
    return replace(updated, alpha=jnp.where(alive.any(), alpha / alpha.sum(), mixture.alpha)), alive.any()


def _per_component(values: Array, like: Array) -> Array:
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def _blend(new: PyTree, old: PyTree, keep: Float[Array, "D"]) -> PyTree:
    return jax.tree.map(lambda a, b: a + _per_component(keep, a) * (b - a) if eqx.is_inexact_array(a) else a, new, old)


def refit(
    proposal: Proposal,
    x: Float[Array, "n p"],
    log_weights: Float[Array, "n"],
    labels: Int[Array, "n"] | None,
    rule: UpdateRule,
    mesh: Mesh | None = None,
) -> tuple[Mixture, Bool[Array, ""]]:
    """One EM pass over draws that are held in memory."""
    prepared, numerical = proposal.prepared(), rule.needs_draws(proposal.mixture)

    def tile(index: Array, valid: Array, rows: tuple) -> tuple[tuple, Array | None]:
        points, log_w, own = rows
        shares = memberships(prepared.assess(points)[1], own)
        log_w = jnp.where(valid, log_w, -jnp.inf)
        tally = Tally.of(log_w, 0.0, *component_sums(prepared.mixture, points, log_w, shares, rule))
        return (tally,), shares.T if numerical else None

    (tally,), shares = sweep(tile, len(x), proposal.bytes_per_draw, (x, log_weights, labels), mesh)
    refitted = None
    if numerical:
        weights = relative_weights(log_weights)[1][None]
        refitted = numerical_m_step(proposal.mixture, x, jnp.where(weights > 0, weights * shares.T, 0))
    return maximise(proposal.mixture, tally, rule, refitted)


def update(
    mixture: Mixture,
    samples: Float[ArrayLike, "N p"],
    log_weights: Float[ArrayLike, "N"],
    labels: Int[ArrayLike, "N"] | None = None,
    *,
    adapt_nu: bool = False,
    adapt_components: bool = True,
) -> Any:
    """One M-step from any weighted sample. Returns a mixture of the same family and shape.

    Args:
        mixture: the current mixture.
        samples: the draws.
        log_weights: unnormalised. NaN counts as zero weight.
        labels: the component that each draw came from, for the plain update. None gives the Rao-Blackwellised one.
        adapt_nu: also update a Student-t mixture's degrees of freedom.
        adapt_components: False updates only the weights `alpha`.

    A component with no weight, or whose update is not positive definite, comes back with alpha = 0.
    If that is true of all of them, the mixture comes back unchanged.
    """
    check_mixture(mixture, "mixture")
    mixture._require_single("update")
    (x,) = as_floats(mixture.alpha.dtype, samples=samples)
    (log_w,) = as_floats(float_dtype(log_weights, x), log_weights=log_weights)
    if x.ndim != 2 or x.shape[1] != mixture.dim or len(x) == 0:
        raise ValueError(f"samples must have shape (N, {mixture.dim}) with N > 0; got {x.shape}")
    if log_w.shape != (len(x),):
        raise ValueError(f"log_weights must have shape ({len(x)},), one for each sample; got {log_w.shape}")
    if not is_traced(log_w) and (np.isposinf(log_w).any() or not np.isfinite(log_w).any()):
        raise ValueError("log_weights must include a finite value and no +inf; got weights that cannot be normalised")
    own = None if labels is None else _as_labels(labels, len(x), mixture.num_components)
    rule = UpdateRule(as_flag(adapt_components, "adapt_components"), as_flag(adapt_nu, "adapt_nu"))
    rule.check(mixture)
    return _update(mixture, x, log_w, own, rule)


def _as_labels(labels: Any, n: int, size: int) -> Int[Array, "n"]:
    own = as_array(labels, "labels")
    if own.shape != (n,) or not jnp.issubdtype(own.dtype, jnp.integer):
        raise ValueError(f"labels must be integers of shape ({n},); got shape {own.shape} and dtype {own.dtype}")
    if not is_traced(own) and not 0 <= (values := np.asarray(own)).min() <= values.max() < size:
        raise ValueError(f"labels must be from 0 to {size - 1}; got values from {values.min()} to {values.max()}")
    return own


@eqx.filter_jit
def _update(mixture: Mixture, x: Array, log_weights: Array, labels: Array | None, rule: UpdateRule) -> Mixture:
    usable = jnp.isfinite(log_weights) & jnp.isfinite(x).all(1)
    x, log_weights = jnp.where(usable[:, None], x, 0), jnp.where(usable, log_weights, -jnp.inf)
    # Shift before rounding to the mixture's precision, in which a large constant would blur the weights.
    log_weights = (log_weights - relative_weights(log_weights)[0]).astype(x.dtype)
    return refit(Proposal(mixture), x, log_weights, labels, rule)[0]
