"""The one draw-weigh-update step (the paper's Algorithm 1), on which `run`, `replicate` and `MPMC` are built."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import Scalar
from .._base.quasi import SCRAMBLES, by_scramble, noise_kind
from .._base.tiles import Part, Swept, sweep
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.em import Weighted, component_sums, maximise, memberships, refit
from .._targets.density import Density
from .._targets.faults import Faults
from .._targets.space import Space
from .._weights.estimates import estimate, normalised, tempering_exponent
from .._weights.tally import Tally, relative_weights
from .settings import Settings


class Draws(NamedTuple):
    """Points in flat unconstrained coordinates, with what is known about each."""

    u: Float[Array, "n p"]
    log_target: Float[Array, "n"]
    log_weights: Float[Array, "n"]
    labels: Int[Array, "n"]


class Batch(NamedTuple):
    weights: Tally
    faults: Faults
    draws: Any  # `Draws`, if they were kept
    noise: Scalar | None = None  # of log Z, if the draws were quasi-random

    @classmethod
    def of(cls, swept: Swept, n: int) -> "Batch":
        (weights, faults, *scrambles), draws = swept
        return cls(weights, faults, draws, _scrambled_error(scrambles[0], n) if scrambles else None)


def draw_and_weigh(
    key: PRNGKeyArray,
    proposal: DefensiveMixture,
    density: Density,
    n: int,
    settings: Settings,
    keep: bool = True,
    update: bool = False,
    part: Part | None = None,
) -> Swept:
    """Stream n draws. For an `update`, sum its statistics on the way."""
    prepared, quasi = proposal.prepared(), settings.quasi

    def tile(index: Array, valid: Array, _: None) -> tuple[tuple, Draws | None]:
        u, labels = prepared.draw(noise_kind(quasi)(key, index, proposal.dtype))
        near = prepared.near(u)
        log_q, responsibilities = near.assess(u)
        valid = valid & jnp.isfinite(log_q)
        log_target, _, faults = density(u, valid)
        log_q = jnp.where(valid, log_q, 0)
        log_weights = log_target - log_q
        sums: tuple = ()
        if update:
            shares = memberships(responsibilities, settings.labels_to_fit(labels))
            sums = component_sums(near.mixture, u, log_weights, shares, settings.rule)
        draws = Draws(u, log_target, log_weights, labels) if keep else None
        scrambles = [_scramble_totals(index, log_weights)] if quasi else []
        return (Tally.of(log_weights, log_q, *sums), faults, *scrambles), draws

    return sweep(tile, n, proposal.bytes_per_draw, mesh=settings.mesh, part=part)


def _scramble_totals(index: Array, log_weights: Float[Array, "n"]) -> Tally:
    own = (index % SCRAMBLES)[None] == np.arange(SCRAMBLES, dtype=np.uint32)[:, None]
    return Tally.of(log_weights, linear=jnp.where(own, relative_weights(log_weights)[1][None], 0).sum(1))


def _scrambled_error(scrambles: Tally, n: int) -> Scalar:
    totals, shares = scrambles.extras[1], (n // SCRAMBLES + (np.arange(SCRAMBLES) < n % SCRAMBLES)) / n
    return jnp.linalg.norm(by_scramble(totals / totals.sum() - shares.astype(totals.dtype)))


def draw_step(
    key: PRNGKeyArray,
    proposal: DefensiveMixture,
    density: Density,
    settings: Settings,
    keep: bool,
    part: Part | None = None,
) -> Swept:
    """The first half of a step, which threads can share."""
    holds = settings.holds_draws(proposal.mixture)
    return draw_and_weigh(key, proposal, density, settings.num_samples, settings, keep or holds, not holds, part)


def update_step(swept: Swept, proposal: DefensiveMixture, density: Density, settings: Settings) -> tuple[Any, Batch]:
    """The second half: the updated mixture, and the batch that it was fitted to."""
    batch = Batch.of(swept, settings.num_samples)
    if not settings.holds_draws(proposal.mixture):
        return maximise(proposal.mixture, batch.weights, settings.rule), batch
    u, _, log_weights, labels = batch.draws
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
