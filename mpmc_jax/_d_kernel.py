"""D-kernel PMC (Douc, Guillin, Marin and Robert 2007), the predecessor of M-PMC, as a baseline."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ._blackbox import original_errors
from ._inputs import as_count, as_key
from ._memory import require_memory
from ._mixtures.base import Mixture, check_mixture, is_valid
from ._mixtures.bernoulli import BernoulliMixture
from ._proposal import Proposal
from ._result import Result, Source, diagnose
from ._settings import as_draw_count
from ._space import Layout, Space
from ._status import Status, StopReason
from ._step import StepInfo, describe, draw_and_weigh
from ._tally import Tally
from ._target import Faults, Target, with_gradient
from ._update import UpdateRule, refit
from ._weights import systematic_indices


def d_kernel_pmc(
    key: Any,
    logdensity_fn: Callable,
    initial: Mixture,
    kernels: Mixture,
    num_samples: int = 5000,
    num_steps: int = 20,
    args: tuple = (),
    *,
    batch_size: int | None = None,
) -> Result:
    """Resample a population, move it by a mixture of fixed random walks, and adapt only their weights.

    Pure, like `run`. It evaluates the target `num_samples` times for the first population, for each of the
    `num_steps` updates, and for the returned draw. `Result.mixture` is `kernels` with the adapted weights.

    Args:
        key: a JAX key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point of shape (p,).
        initial: the proposal for the first population.
        kernels: the distribution of a move x' − x, with one component for each kernel. Its dtype is the run's.
        num_samples: the size of the population.
        num_steps: updates of the kernels' weights, Rao-Blackwellised.
        args: data for `logdensity_fn`.
        batch_size: points at which `logdensity_fn` is evaluated at once. None chooses.
    """
    for name, mixture in (("initial", initial), ("kernels", kernels)):
        check_mixture(mixture, name)
        mixture._require_single(name)
        if isinstance(mixture, BernoulliMixture):
            raise TypeError(f"{name} must be continuous, for a random walk; got a BernoulliMixture")
    if initial.dim != kernels.dim:
        raise ValueError(f"kernels must have initial's {initial.dim} dimensions; got {kernels.dim}")
    n, steps = as_draw_count(num_samples, "num_samples"), as_count(num_steps, "num_steps", minimum=0)
    require_memory(3 * n, kernels.dim, kernels.alpha.dtype, "num_samples")  # parents, moves and their sums
    target = Target(logdensity_fn, args, Space(Layout.vector(kernels.dim)), batch_size=batch_size)
    with original_errors():
        return _execute(as_key(key), target, initial, kernels, n, steps)


class _Population(NamedTuple):
    x: Float[Array, "n p"]
    log_target: Float[Array, "n"]
    log_weights: Float[Array, "n"]
    faults: Faults


@eqx.filter_jit
def _execute(key: PRNGKeyArray, target: Target, initial: Mixture, kernels: Mixture, n: int, steps: int) -> Result:
    dtype = kernels.alpha.dtype
    floats, rest = eqx.partition((initial, kernels), eqx.is_inexact_array)
    initial, kernels = eqx.combine(jax.tree.map(lambda a: jax.lax.stop_gradient(a).astype(dtype), floats), rest)
    density, keys = target.trace(dtype), jax.random.split(key, steps + 2)

    def with_weights(alpha: Array) -> Mixture:
        return eqx.tree_at(lambda mixture: mixture.alpha, kernels, alpha)

    def advance(carry: tuple[_Population, Array], key: PRNGKeyArray) -> tuple[tuple[_Population, Array], StepInfo]:
        old, proposal = carry[0], Proposal(with_weights(carry[1]))
        resample_key, move_key = jax.random.split(key)
        # With no weight anywhere, all the points go on: one of them may yet walk into the support.
        any_weight = jnp.isfinite(old.log_weights).any()
        parents = old.x[systematic_indices(resample_key, jnp.where(any_weight, old.log_weights, 0), n)]
        moves = proposal.mixture.sample(move_key, n)
        x, log_q = parents + moves, proposal.log_prob(moves)
        valid = jnp.isfinite(log_q) & jnp.isfinite(x).all(1)
        log_target, _, faults = density.frozen()(x, valid)
        log_q = jnp.where(valid, log_q, 0)
        new = _Population(x, log_target, log_target - log_q, old.faults + faults)
        updated, _ = refit(proposal, moves, new.log_weights, None, UpdateRule(adapt_components=False))
        info = describe(Tally.of(new.log_weights, log_q), n, eqx.filter(proposal.mixture, eqx.is_array))
        return (new, updated.alpha), info

    first = draw_and_weigh(keys[0], Proposal(initial), density.frozen(), n)
    assert first.draws is not None
    start = _Population(first.draws.u, first.draws.log_target, first.draws.log_weights, first.faults)
    (final, _), infos = jax.lax.scan(advance, (start, kernels.alpha), keys[1:])
    adapted, history = with_weights(infos.mixture.alpha[-1]), jax.tree.map(lambda leaf: leaf[:-1], infos)
    static = eqx.filter(kernels, eqx.is_array, inverse=True)

    valid = is_valid(initial) & is_valid(kernels)
    log_weights = with_gradient(density, final.x, jnp.where(valid, final.log_weights, -jnp.inf))
    findings = {Status.INVALID_MIXTURE: ~valid, Status.INFINITE_DENSITY: final.faults.counts[1] > 0}
    evaluations = n * (steps + 2)
    return Result(
        samples=final.x,
        log_weights=log_weights,
        log_density=final.log_target,
        **diagnose(log_weights, final.log_target, findings),
        mixture=adapted,
        history=eqx.tree_at(lambda info: info.mixture, history, eqx.combine(history.mixture, static)),
        num_steps=jnp.int32(steps),
        num_evaluations=jnp.asarray(evaluations, int if evaluations <= jnp.iinfo(jnp.result_type(int)).max else float),
        num_dropped=jnp.sum((kernels.alpha > 0) & (adapted.alpha == 0), dtype=jnp.int32),
        aux=None,
        _stop=jnp.int32(StopReason.NUM_STEPS),
        _faults=final.faults,
        # Each draw has a proposal of its own, so there is none to pool.
        _sources=(Source(None, jnp.zeros(0, dtype), target.space),),
    )
