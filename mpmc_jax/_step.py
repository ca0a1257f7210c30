"""The one draw-weigh-update step (the paper's Algorithm 1), on which every driver runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ._mixtures.base import Mixture
from ._noise import Noise
from ._proposal import Proposal
from ._settings import Settings
from ._space import Space
from ._tally import Tally, relative_weights
from ._target import Density, Faults
from ._tiles import sweep
from ._update import UpdateRule, component_sums, maximise, memberships, refit
from ._weights import estimate, normalised, tempering_exponent


class Draws(NamedTuple):
    """Points in flat unconstrained coordinates, with what is known about each."""

    u: Float[Array, "n p"]
    log_target: Float[Array, "n"]
    log_weights: Float[Array, "n"]
    labels: Int[Array, "n"]
    aux: PyTree


class Batch(NamedTuple):
    weights: Tally
    faults: Faults
    draws: Draws | None


class StepInfo(eqx.Module):
    """What one step reports about its own draws. In `Result.history` each field has a first axis of steps."""

    perplexity: Float[Array, ""]
    ess: Float[Array, ""]
    log_evidence: Float[Array, ""]
    log_evidence_se: Float[Array, ""]
    expected_log_proposal: Float[Array, ""]  # the estimate of E[log q] under the target
    mixture: Mixture  # the mixture that the draws came from
    samples: PyTree = None
    log_weights: Float[Array, "N"] | None = None


def describe(weights: Tally, n: int, mixture: Mixture) -> StepInfo:
    return StepInfo(
        perplexity=weights.perplexity(n),
        ess=weights.ess,
        log_evidence=weights.log_evidence(n),
        log_evidence_se=weights.log_evidence_se(n),
        expected_log_proposal=weights.expected_log_proposal,
        mixture=mixture,
    )


def draw_and_weigh(
    key: PRNGKeyArray,
    proposal: Proposal,
    density: Density,
    n: int,
    mesh: Mesh | None = None,
    *,
    keep: bool = True,
    rule: UpdateRule | None = None,
    rao_blackwell: bool = True,
    limit: Int[Array, ""] | None = None,
) -> Batch:
    """Stream n draws. With a `rule`, sum its statistics on the way. Draws from number `limit` on are padding."""
    prepared = proposal.prepared()

    def tile(index: Array, valid: Array, _: None) -> tuple[tuple, Draws | None]:
        u, labels = prepared.draw(Noise(key, index, proposal.dtype))
        log_q, responsibilities = prepared.assess(u)
        valid = valid & jnp.isfinite(log_q)
        log_target, aux, faults = density(u, valid if limit is None else valid & (index < limit.astype(index.dtype)))
        log_q = jnp.where(valid, log_q, 0)
        log_weights = log_target - log_q
        sums: tuple = ()
        if rule is not None:
            shares = memberships(responsibilities, None if rao_blackwell else labels)
            sums = component_sums(prepared.mixture, u, log_weights, shares, rule)
        return (Tally.of(log_weights, log_q, *sums), faults), Draws(
            u, log_target, log_weights, labels, aux
        ) if keep else None

    (weights, faults), draws = sweep(tile, n, proposal.bytes_per_draw, mesh=mesh)
    return Batch(weights, faults, draws)


def adapt(
    proposal: Proposal,
    u: Float[Array, "n p"],
    log_weights: Float[Array, "n"],
    labels: Int[Array, "n"] | None,
    rule: UpdateRule,
    tempering: Float[Array, ""] | None,
    passes: Any,
    mesh: Mesh | None = None,
) -> tuple[Mixture, Bool[Array, ""]]:
    """The update on draws that are held in memory, with its safeguards."""
    if tempering is not None:
        log_weights = tempering_exponent(log_weights, tempering) * (log_weights - relative_weights(log_weights)[0])
    arrays, static = eqx.partition(proposal.mixture, eqx.is_array)

    def one_pass(_: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        current = Proposal(eqx.combine(carry[0], static), proposal.defensive, proposal.defensive_weight)
        mixture, succeeded = refit(current, u, log_weights, labels, rule, mesh)
        return eqx.filter(mixture, eqx.is_array), carry[1] | succeeded

    arrays, succeeded = jax.lax.fori_loop(0, passes, one_pass, (arrays, jnp.array(False)))
    return eqx.combine(arrays, static), succeeded


def step(
    key: PRNGKeyArray, proposal: Proposal, density: Density, space: Space, settings: Settings, keep: bool
) -> tuple[Mixture, Bool[Array, ""], Batch]:
    """The updated mixture, whether the update succeeded, and the batch that it was fitted to."""
    n, mesh, rule = settings.num_samples, settings.mesh, settings.rule
    if not settings.holds_draws(proposal.mixture):
        batch = draw_and_weigh(
            key, proposal, density, n, mesh, keep=keep, rule=rule, rao_blackwell=settings.rao_blackwell
        )
        return *maximise(proposal.mixture, batch.weights, rule), batch

    batch = draw_and_weigh(key, proposal, density, n, mesh)
    assert batch.draws is not None
    u, _, log_weights, labels, _ = batch.draws
    if settings.focus is not None:
        log_weights = _focused(log_weights, settings.focus, space, u)
    own = None if settings.rao_blackwell else labels
    return *adapt(proposal, u, log_weights, own, rule, settings.tempering, settings.em_passes, mesh), batch


def _focused(log_weights: Float[Array, "n"], h: Callable, space: Space, u: Float[Array, "n p"]) -> Float[Array, "n"]:
    """Weights for |h − π(h)| π, the target of the paper's h-entropy. While h looks constant, those for π."""
    leaves = jax.tree.leaves(jax.vmap(lambda point: h(space.position(point)))(u))
    values = jnp.concatenate([leaf.reshape(len(u), -1).astype(u.dtype) for leaf in leaves], axis=1)
    distance = jnp.linalg.norm(values - estimate(normalised(log_weights), values)[0][None], axis=1)
    focused = jax.lax.stop_gradient(log_weights + jnp.log(distance))
    usable = jnp.isfinite(focused)
    return jnp.where(usable.any(), jnp.where(usable, focused, -jnp.inf), log_weights)
