"""One draw-weigh-update step (the paper's Algorithm 1), on which `run`, `replicate` and `MPMC` are built."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import Points, Vector
from .._base.tiles import Part, Swept
from .._mixtures.em import Weighted, component_sums, maximise, memberships, refit, with_statistics
from .._proposals.mixture import Components, MixtureProposal
from .._targets.density import Density
from .._targets.space import Space
from .._targets.target import Target
from .._weights.estimates import estimate, normalised, tempering_exponent
from .._weights.tally import relative_weights
from .round import Batch, draw_and_weigh
from .settings import Settings


def draw_step(
    key: PRNGKeyArray,
    proposal: MixtureProposal,
    density: Target,
    settings: Settings,
    keep: bool,
    part: Part | None = None,
    whole: bool = False,
) -> Swept:
    """The first half of a step, which threads can share."""

    def update_sums(u: Points, log_weights: Vector, components: Components) -> tuple:
        shares = memberships(components.responsibilities, settings.labels_to_fit(components.labels))
        return component_sums(components.mixture, u, log_weights, shares, settings.rule)

    how: dict[str, Any] = {"quasi": settings.quasi, "mesh": settings.mesh, "part": part, "whole": whole}
    if settings.holds_draws(proposal.mixture):
        return draw_and_weigh(key, proposal, density, settings.num_samples, **how)
    prepared = proposal.prepared()
    (tally, *others), draws = draw_and_weigh(
        key, prepared, density, settings.num_samples, keep=keep, sums=update_sums, **how
    )
    return (with_statistics(tally, prepared.mixture), *others), draws


def update_step(swept: Swept, proposal: MixtureProposal, density: Density, settings: Settings) -> tuple[Any, Batch]:
    """The second half: the updated mixture, and the batch that it was fitted to."""
    batch = Batch.of(swept, settings.num_samples)
    if not settings.holds_draws(proposal.mixture):
        return maximise(proposal.mixture, batch.weights, settings.rule), batch
    u, _, log_weights, labels, *_ = batch.draws
    if settings.focus is not None:
        log_weights = _focused(log_weights, settings.focus, density.space, u)
    if settings.tempering is not None:
        log_weights = log_weights - relative_weights(log_weights)[0]
        log_weights *= tempering_exponent(log_weights, settings.tempering)
    draws = Weighted(u, log_weights, settings.labels_to_fit(labels))
    return refit(proposal, draws, settings.rule, settings.mesh), batch


def _focused(log_weights: Float[Array, "n"], h: Callable, space: Space, u: Float[Array, "n p"]) -> Float[Array, "n"]:
    """Weights for |h − π(h)| π, the target of the paper's h-entropy. While h looks constant, those for π."""
    leaves = jax.tree.leaves(jax.vmap(lambda point: h(space.position(point)))(u))
    values = jnp.concatenate([leaf.reshape(len(u), -1).astype(u.dtype) for leaf in leaves], axis=1)
    distance = jnp.linalg.norm(values - estimate(normalised(log_weights), values)[0][None], axis=1)
    focused = jax.lax.stop_gradient(log_weights + jnp.log(distance))
    usable = jnp.isfinite(focused)
    return jnp.where(usable.any(), jnp.where(usable, focused, -jnp.inf), log_weights)
