"""The jitted stages of `sample`. Their shapes come from a few fixed sizes, so that each compiles once or twice."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree, UInt32

from .. import _modes
from .._mixtures.base import Mixture
from .._noise import Noise
from .._proposal import Proposal, pooled_log_prob
from .._result import diagnose
from .._space import Bounds
from .._step import draw_and_weigh
from .._tally import relative_weights
from .._target import Faults, Target, check_gradient
from .._tiles import gathered
from .._update import UpdateRule, refit
from .._weights import tempering_exponent

_TAIL_TILT = 0.7
_SHORTFALL_RANGE = (-1.0, 5.0)  # of log(target / mixture)
_SCOUT_ACCEPTANCE = 0.3
_SCOUT_TILT = 1.5


class Round(NamedTuple):
    """Draws from one proposal, as the host sees them."""

    u: Float[np.ndarray, "n p"]
    log_target: Float[np.ndarray, "n"]
    log_weights: Float[np.ndarray, "n"]
    x: Float[np.ndarray, "n p"]  # flat, in the user's coordinates
    log_density: Float[np.ndarray, "n"]
    aux: PyTree


def _key(seed: UInt32[Array, "2"]) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed, impl="threefry2x32")


@eqx.filter_jit
def draw(
    seed: UInt32[Array, "2"], target: Target, proposal: Proposal, size: int, limit: Int[Array, ""], mesh: Mesh | None
) -> tuple[Round, Faults]:
    """`size` draws, of which the first `limit` count."""
    batch = draw_and_weigh(_key(seed), proposal, target.trace(proposal.dtype), size, mesh, limit=limit)
    assert batch.draws is not None
    u, log_target, log_weights, _, aux = gathered(batch.draws, mesh)
    x, log_jacobian = jax.vmap(target.space.constrain)(jnp.concatenate([u, batch.faults.points]))
    drawn = Round._make((u, log_target, log_weights, x[:size], log_target - log_jacobian[:size], aux))
    return drawn, Faults(batch.faults.counts, x[size:])


@eqx.filter_jit
def fit(
    mixture: Mixture,
    sources: Proposal,
    counts: Float[Array, "K"],
    u: Float[Array, "n p"],
    log_target: Float[Array, "n"],
    tempering: Float[Array, ""],
    shrinkage: Float[Array, ""],
    passes: Int[Array, ""],
    mesh: Mesh | None,
) -> tuple[Mixture, Float[Array, "n"]]:
    """EM on several rounds at once, weighted against all their `sources`: the mixture, and the weights that it fits.

    Plain EM minimises the KL divergence, which hardly notices a thin tail. Tilting each pass towards the points that
    the mixture undersamples minimises a Rényi divergence instead, nearer to the variance of the weights.
    """
    log_weights = log_target - pooled_log_prob(sources, counts / counts.sum(), u, mesh)
    log_weights = gathered(jnp.where(jnp.isfinite(log_weights), log_weights, -jnp.inf), mesh)
    rule = UpdateRule(adapt_nu=True, shrinkage=shrinkage, full_nu_step=True)
    shift, relative = relative_weights(log_weights)
    log_evidence = shift + jnp.log(relative.sum() / counts.sum())

    def one_pass(_: Array, carry: tuple[Mixture, Array]) -> tuple[Mixture, Array]:
        current = Proposal(carry[0])
        shortfall = jnp.clip(log_target - current.log_prob(u, mesh) - log_evidence, *_SHORTFALL_RANGE)
        tilted = jnp.where(jnp.isfinite(log_weights), log_weights + _TAIL_TILT * shortfall, -jnp.inf)
        tilted = gathered(tempering_exponent(tilted, tempering) * (tilted - relative_weights(tilted)[0]), mesh)
        return refit(current, u, tilted, None, rule, mesh)[0], tilted

    return jax.lax.fori_loop(0, passes, one_pass, (mixture, log_weights))


@eqx.filter_jit
def climb(
    target: Target, gradient: bool, starts: Float[Array, "m p"], width: Float[Array, "p"], iterations: Int[Array, ""]
) -> tuple[Float[Array, "m p"], Float[Array, "m"], Int[Array, ""]]:
    return _modes.climb(_modes.Terrain(target.trace(starts.dtype), gradient), starts, width, iterations)


@eqx.filter_jit
def settle(
    target: Target,
    gradient: bool,
    ends: Float[Array, "m p"],
    heights: Float[Array, "m"],
    width: Float[Array, "p"],
    rounds: Int[Array, ""],
) -> tuple[_modes.Mode, Bool[Array, "m"]]:
    """The mode above the highest of the points, and which of the others lead to it."""
    terrain = _modes.Terrain(target.trace(ends.dtype), gradient)
    mode = _modes.polish(terrain, ends[heights.argmax()], width, rounds)
    explained, calls = _modes.same_basin(terrain, mode, ends, heights)
    return mode._replace(calls=mode.calls + calls), explained


@eqx.filter_jit
def scout(
    seed: UInt32[Array, "2"],
    target: Target,
    proposal: Proposal,
    starts: Float[Array, "m p"],
    factors: Float[Array, "m p p"],
    log_evidence: Float[Array, ""],
    ceiling: Float[Array, ""],
    steps: Int[Array, ""],
) -> tuple[Float[Array, "m p"], Float[Array, "m"], Float[Array, "m"]]:
    """Random-walk Metropolis on the target, tilted towards large weights up to a log weight of `ceiling`.

    Returns each chain's last point, its log weight relative to the evidence, and its width relative to its factor.
    """
    (m, p), dtype = starts.shape, starts.dtype
    density, prepared = target.trace(dtype), proposal.prepared()

    def advance(step: Array, chains: tuple) -> tuple:
        u, height, log_weight, log_width = chains
        noise = Noise(_key(seed), step.astype(jnp.uint32) * m + jnp.arange(m, dtype=jnp.uint32), dtype)
        stride = jnp.where(step == 0, 0, 2.38 / p**0.5 * jnp.exp(log_width))  # the first step only weighs the starts
        trial = u + stride[:, None] * jnp.sum(factors * noise.normal(p)[:, None], 2)
        log_target = density(trial, jnp.ones(m, bool))[0]
        trial_weight = log_target - prepared.assess(trial)[0] - log_evidence
        trial_height = log_target + _SCOUT_TILT * jnp.clip(trial_weight, 0, ceiling)
        accepted = trial_height - height > jnp.log(noise.uniform(1)[:, 0])
        return (
            jnp.where(accepted[:, None], trial, u),
            jnp.where(accepted, trial_height, height),
            jnp.where(accepted, trial_weight, log_weight),
            log_width + 0.2 * (accepted.astype(dtype) - _SCOUT_ACCEPTANCE),
        )

    nowhere = jnp.full(m, -jnp.inf, dtype)
    u, _, log_weight, log_width = jax.lax.fori_loop(0, steps, advance, (starts, nowhere, nowhere, jnp.zeros(m, dtype)))
    return u, log_weight, jnp.exp(log_width)


@eqx.filter_jit
def inspect(target: Target, point: Float[Array, "p"], gradient: bool | None) -> tuple[bool, bool, bool]:
    """Whether to use gradients, whether the target runs Python, and whether it skips padding. Known by tracing."""
    density = target.trace(point.dtype)
    return (
        check_gradient(gradient, lambda: _modes.has_gradient(density, point)),
        density.calls_host,
        density.is_blackbox,
    )


@eqx.filter_jit
def evaluate(target: Target, u: Float[Array, "m p"]) -> tuple[Float[Array, "m"], PyTree]:
    return target.trace(u.dtype)(u, jnp.ones(len(u), bool))[:2]


@jax.jit
def judge(log_weights: Float[Array, "n"], log_density: Float[Array, "n"], count: Float[Array, ""]) -> dict[str, Any]:
    return diagnose(log_weights, log_density, count=count)


@jax.jit
def unconstrain(bounds: Bounds, x: Float[Array, "n p"]) -> Float[Array, "n p"]:
    return jax.vmap(bounds.unconstrain)(x)
