"""A fixed schedule of steps and a final draw, as one pure function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._blackbox import original_errors
from ._inputs import as_count, as_flag, as_key, check_range
from ._memory import require_bytes, require_memory
from ._mixtures.base import Mixture, is_valid
from ._proposal import Proposal, pooled_log_prob
from ._recycling import recycling_bias
from ._result import Result, Source, diagnose
from ._settings import Settings, as_draw_count
from ._status import MAX_ROUNDING, Status, StopReason
from ._step import Draws, StepInfo, describe, draw_and_weigh, step
from ._target import Density, Faults, Target, with_gradient
from ._tiles import gathered, on_mesh
from ._weights import grows_at_edge

_CALM_STEPS = 2  # one small change can be luck
_SETTLED_ESS = 100  # a perplexity that is stuck near 1 / N has not settled


class Plan(eqx.Module):
    """A checked request: everything about a run but its key and its starting mixture."""

    target: Target
    settings: Settings
    num_steps: int
    num_final_samples: int
    recycle: bool
    tolerance: float | None

    @property
    def num_returned(self) -> int:
        return self.num_final_samples + self.recycle * self.num_steps * self.settings.num_samples


def run(
    key: Any,
    logdensity_fn: Callable,
    mixture: Mixture,
    num_samples: int = 5000,
    num_steps: int = 20,
    args: tuple = (),
    *,
    rao_blackwell: bool = True,
    defensive: Mixture | None = None,
    defensive_weight: float | Callable = 0.1,
    num_final_samples: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    adapt_nu: bool = False,
    adapt_components: bool = True,
    focus: Callable | None = None,
    recycle: bool = False,
    tolerance: float | None = None,
    tempering: float | None = None,
    shrinkage: float | None = None,
    em_passes: int = 1,
    like: Any = None,
) -> Result:
    """Adapt a mixture for `num_steps` steps, then draw afresh from it. With no options, the paper's Algorithm 1.

    Pure: it works under jit, vmap, scan and grad, and reports trouble in `Result.status`, never by warning.

    Args:
        key: a JAX key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point of shape (p,).
        mixture: the starting proposal. Its dtype is the dtype of the whole run.
        num_samples: draws in each step.
        num_steps: updates of the mixture. Zero gives plain importance sampling.
        args: data for `logdensity_fn`. Arrays are traced, so new values never recompile.
        rao_blackwell: update every component from every draw. False is the paper's plain update.
        defensive: a fixed mixture, of any family, that always gets a share of the draws.
        defensive_weight: that share, as a number or an optax schedule of the step count.
        num_final_samples: size of the returned draw. By default `num_samples`.
        batch_size: points at which `logdensity_fn` is evaluated at once. None chooses.
        mesh: shard the draws over these devices.
        adapt_nu: learn each Student-t component's degrees of freedom.
        adapt_components: False adapts only the weights `alpha`.
        focus: a function h of one sample. Adapt to |h − π(h)| π, which is best for estimating π(h).
        recycle: return every step's draws, weighted against the average of all the proposals.
        tolerance: stop adapting once the perplexity changes by less than this fraction twice in a row.
        tempering: fit to weights flattened just enough to keep their ESS above this fraction of the draws.
        shrinkage: in each update, a component's previous value counts as this many draws.
        em_passes: EM passes over each step's draws.
        like: a pytree with p numbers. Positions and samples then have its structure.
    """
    plan = make_plan(
        logdensity_fn,
        mixture,
        num_samples,
        num_steps,
        args,
        rao_blackwell=rao_blackwell,
        defensive=defensive,
        defensive_weight=defensive_weight,
        num_final_samples=num_final_samples,
        batch_size=batch_size,
        mesh=mesh,
        adapt_nu=adapt_nu,
        adapt_components=adapt_components,
        focus=focus,
        recycle=recycle,
        tolerance=tolerance,
        tempering=tempering,
        shrinkage=shrinkage,
        em_passes=em_passes,
        like=like,
    )
    mixture._require_single("run")
    with original_errors():
        return on_mesh(_execute, plan.settings.mesh, as_key(key), mixture, plan)


def make_plan(
    logdensity_fn: Callable,
    mixture: Mixture,
    num_samples: int,
    num_steps: int,
    args: tuple,
    replicates: int = 1,
    /,
    *,
    num_final_samples: int | None = None,
    batch_size: int | None = None,
    recycle: bool = False,
    tolerance: float | None = None,
    **options: Any,
) -> Plan:
    settings = Settings(num_samples, **options)
    if tolerance is not None:
        check_range(tolerance, "tolerance", 0, math.inf)
    plan = Plan(
        Target(logdensity_fn, args, settings.space_for(mixture), batch_size=batch_size),
        settings,
        as_count(num_steps, "num_steps", minimum=0),
        settings.num_samples if num_final_samples is None else as_draw_count(num_final_samples, "num_final_samples"),
        as_flag(recycle, "recycle"),
        tolerance,
    )
    p, dtype = mixture.dim, mixture.alpha.dtype
    option = (
        "num_samples or num_steps, or turn recycle off" if recycle else "num_final_samples (by default, num_samples)"
    )
    require_memory(
        replicates * plan.num_returned, p, dtype, option + (", or pass fewer keys" if replicates > 1 else "")
    )
    if settings.holds_draws(mixture):
        held = math.ceil(settings.num_samples / (1 if settings.mesh is None else settings.mesh.size))
        require_memory(held, p, dtype, "num_samples, or turn off tempering, em_passes and focus, which hold the draws")
    stack = math.prod(mixture.alpha.shape[:-1])
    mixture_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(mixture) if eqx.is_array(leaf))
    require_bytes(replicates * plan.num_steps * mixture_bytes / stack, "the history of the mixture", "Lower num_steps")
    return plan


class _Progress(NamedTuple):
    mixture: Mixture  # its arrays only
    steps: Int[Array, ""]
    calm: Int[Array, ""]
    faults: Faults
    info: StepInfo  # of the latest step


def execute(key: PRNGKeyArray, mixture: Mixture, plan: Plan) -> Result:
    arrays, static = eqx.partition((mixture, plan.settings), eqx.is_array)
    mixture, settings = eqx.combine(jax.lax.stop_gradient(arrays), static)
    space, mesh, dtype = plan.target.space, settings.mesh, mixture.alpha.dtype
    density = plan.target.trace(dtype)
    keys = jax.random.split(key, plan.num_steps + 1)

    progress, (history, recycled) = _adapt(keys[:-1], mixture, density.frozen(), plan, settings)
    adapted = eqx.combine(progress.mixture, static[0])
    proposal = settings.proposal(adapted, progress.steps)
    final = draw_and_weigh(keys[-1], proposal, density.frozen(), plan.num_final_samples, mesh)
    assert final.draws is not None
    draws, proposals = final.draws, jax.tree.map(lambda leaf: leaf[None] if eqx.is_array(leaf) else leaf, proposal)
    shares = jnp.ones(1, dtype)
    if plan.recycle:
        draws, proposals, shares = _recycle(recycled, draws, proposals, plan)
    u, log_target, log_weights = gathered((draws.u, draws.log_target, draws.log_weights), mesh)

    faults = progress.faults + final.faults
    valid = is_valid(mixture) & (True if settings.defensive is None else is_valid(settings.defensive))
    findings = {
        Status.INVALID_MIXTURE: ~valid,
        Status.INFINITE_DENSITY: faults.counts[1] > 0,
        Status.COARSE_PRECISION: adapted._rounding() > MAX_ROUNDING,
        Status.HEAVY_TAILS: grows_at_edge(log_weights, log_target - log_weights),
    }
    log_weights = with_gradient(density, u, jnp.where(valid, log_weights, -jnp.inf))
    diagnostics = diagnose(log_weights, log_target, findings)
    if plan.recycle and plan.num_steps:
        bias = recycling_bias(adapted, settings.rule, diagnostics["ess"])
        diagnostics["log_evidence_se"] = jnp.hypot(diagnostics["log_evidence_se"], bias)
    return Result(
        samples=space.layout.unflatten(u),
        log_weights=log_weights,
        log_density=log_target,
        **diagnostics,
        mixture=adapted,
        history=history,
        num_steps=progress.steps,
        num_evaluations=_count_evaluations(progress.steps, plan),
        num_dropped=jnp.sum((mixture.alpha > 0) & (adapted.alpha == 0), dtype=jnp.int32),
        aux=None,
        _stop=jnp.where(progress.calm >= _CALM_STEPS, jnp.int32(StopReason.SETTLED), jnp.int32(StopReason.NUM_STEPS)),
        _faults=faults,
        _sources=(Source(proposals, shares, space),),
    )


_execute = eqx.filter_jit(execute)


def _adapt(
    keys: PRNGKeyArray, mixture: Mixture, density: Density, plan: Plan, settings: Settings
) -> tuple[_Progress, Any]:
    """Scan over the steps. Once the perplexity has settled, the history repeats its last entry."""
    arrays, static = eqx.partition(mixture, eqx.is_array)

    def advance(progress: _Progress, key: PRNGKeyArray) -> tuple[_Progress, Any]:
        proposal = settings.proposal(eqx.combine(progress.mixture, static), progress.steps)
        updated, _, batch = step(key, proposal, density, plan.target.space, settings, plan.recycle)
        info = describe(batch.weights, settings.num_samples, progress.mixture)
        calm = jnp.where(_is_calm(info, progress.info, plan.tolerance), progress.calm + 1, 0)
        moved = _Progress(
            eqx.filter(updated, eqx.is_array), progress.steps + 1, calm, progress.faults + batch.faults, info
        )
        if not plan.recycle:
            return moved, None
        # Recycling has a use for the draws of a settled mixture, so only the updates stop.
        stayed = progress._replace(faults=moved.faults, info=info)
        moved = jax.tree.map(lambda a, b: jnp.where(progress.calm >= _CALM_STEPS, a, b), stayed, moved)
        return moved, (batch.draws, eqx.filter(proposal, eqx.is_array))

    def body(progress: _Progress, key: PRNGKeyArray) -> tuple[_Progress, Any]:
        if plan.tolerance is None or plan.recycle:
            progress, kept = advance(progress, key)
        else:
            progress, kept = jax.lax.cond(
                progress.calm >= _CALM_STEPS, lambda *_: (progress, None), advance, progress, key
            )
        return progress, (progress.info, kept)

    zero, count = jnp.zeros((), mixture.alpha.dtype), jnp.zeros((), jnp.int32)
    start = _Progress(
        arrays, count, count, Faults.none(mixture.dim, zero.dtype), StepInfo(zero, zero, zero, zero, zero, arrays)
    )
    progress, (history, kept) = jax.lax.scan(body, start, keys)
    return progress, (eqx.tree_at(lambda info: info.mixture, history, eqx.combine(history.mixture, static)), kept)


def _is_calm(info: StepInfo, previous: StepInfo, tolerance: float | None) -> Bool[Array, ""]:
    if tolerance is None:
        return jnp.array(False)
    return (jnp.abs(info.perplexity - previous.perplexity) < tolerance * info.perplexity) & (info.ess > _SETTLED_ESS)


def _recycle(
    earlier: tuple[Draws, Proposal], final: Draws, proposal: Proposal, plan: Plan
) -> tuple[Draws, Proposal, Float[Array, "T"]]:
    """All the draws, weighted against the average of all the proposals (Cornuet et al. 2012)."""
    draws = jax.tree.map(
        lambda steps, last: jnp.concatenate([steps.reshape(-1, *last.shape[1:]), last]), earlier[0], final
    )
    arrays, static = eqx.partition(proposal, eqx.is_array)
    proposals = eqx.combine(jax.tree.map(lambda *parts: jnp.concatenate(parts), earlier[1], arrays), static)
    counts = np.array([plan.settings.num_samples] * plan.num_steps + [plan.num_final_samples])
    shares = jnp.asarray(counts / counts.sum(), draws.u.dtype)
    log_q = pooled_log_prob(proposals, shares, draws.u, plan.settings.mesh)
    log_weights = jnp.where(jnp.isfinite(draws.log_target), draws.log_target - log_q, -jnp.inf)
    return draws._replace(log_weights=log_weights), proposals, shares


def _count_evaluations(steps: Int[Array, ""], plan: Plan) -> Array:
    """An integer, unless the count could overflow JAX's 32-bit default."""
    most = plan.num_steps * plan.settings.num_samples + plan.num_final_samples
    dtype = jnp.result_type(int if most <= jnp.iinfo(jnp.result_type(int)).max else float)
    drawn = jnp.asarray(plan.num_steps if plan.recycle else steps, dtype)
    return drawn * plan.settings.num_samples + plan.num_final_samples
