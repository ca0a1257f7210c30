"""Bayes factors between results, and a result reweighted to another target."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._base.arrays import constant
from .._base.devices import on_mesh
from .._base.modules import replace
from .._base.quasi import by_scramble
from .._targets.density import Density, data_blur, with_derivatives
from .._targets.layout import Layout
from .._targets.space import Space
from .._weights.counts import real_rows
from .._weights.status import CLIFF, MAX_DATA_BLUR, Status, StopReason
from .._weights.verdict import diagnose, unseen_tail
from .result import Result, check_result, in_own_precision, warn_unless_reliable


@in_own_precision
def log_bayes_factor(a: Result, b: Result) -> tuple[Float[Array, "*replicates"], Float[Array, "*replicates"]]:
    """log(Z_a / Z_b) and its standard error. Positive values favour `a`. Outside jit, an unreliable result warns.

    Both log densities must keep all their constants, and have proper priors on what they do not share. Runs are taken
    as independent, unless one is a `reweight` of the other: their shared error then cancels.
    """
    for name, result in (("a", a), ("b", b)):
        check_result(result, name)
        warn_unless_reliable(result, f"Result {name}")
    if a.status.ndim and b.status.ndim and a.status.shape != b.status.shape:
        raise ValueError(f"a and b must have equally many replicates; got {a.status.shape} and {b.status.shape}")
    estimate = a.log_evidence - b.log_evidence
    error = jnp.hypot(a.log_evidence_se, b.log_evidence_se)
    if a.log_weights.shape == b.log_weights.shape and layout_of_draws(a.samples) == layout_of_draws(b.samples):
        # The delta method: draw i moves the log ratio by the difference of its two normalised weights.
        difference = jax.nn.softmax(a.log_weights) - jax.nn.softmax(b.log_weights)
        if a._quasi:
            difference = jnp.moveaxis(by_scramble(jnp.moveaxis(difference, -1, 0)), 0, -1)
        rounding = jnp.finfo(difference.dtype).eps * (1 + jnp.abs(a.log_evidence) + jnp.abs(b.log_evidence))
        paired = jnp.sqrt(jnp.sum(difference**2, -1) + rounding**2)
        error = jnp.where(_share_draws(a, b), jax.lax.stop_gradient(paired), error)
    return estimate, error


@in_own_precision
def reweight(result: Result, logdensity_fn: Callable, args: tuple = (), *, batch_size: int | None = None) -> Result:
    """The same draws as a result for another target, such as a changed prior or likelihood, with fresh diagnostics.

    It costs one evaluation for each draw. It works when the new posterior lies within the old one; it cannot see mass
    where nothing was drawn, or outside the old bounds. An unreliable result stays unreliable. `mixture`, `history`
    and `aux` are carried over unchanged. Pure, like `run`.

    Args:
        result: one result, or replicates.
        logdensity_fn: `logdensity_fn(sample, *args)`, the whole new log density, and not the change in it. It takes
            the place of `result.log_density`, so after a prior transform it is the log likelihood alone.
        args: data for `logdensity_fn`.
        batch_size: points evaluated at once. None chooses.
    """
    check_result(result)
    space = Space(layout_of_draws(result.samples, result.log_weights.ndim))
    density = Density(logdensity_fn, args, space, result.log_weights.dtype, batch_size)
    # The labels go round the compiled call, which could round their data.
    changed = on_mesh(_reweight, None, replace(result, _labels=None), density)
    return replace(changed, _labels=result._labels)


@eqx.filter_jit
def _reweight(result: Result, density: Density) -> Result:
    if result.status.ndim:
        return eqx.filter_vmap(lambda one: _reweight(one, density))(result)
    x = density.space.layout.flatten(result.samples).astype(result.log_weights.dtype)
    alive = _above_floor(result.log_density) & jnp.isfinite(result.log_weights)
    n = result.num_draws
    real = real_rows(len(x), n)
    x = jnp.where(real[:, None], x, x[:1])  # padding may be NaN, which can hang a density's loops
    wanted = real & (alive | jnp.isfinite(x).all(1))
    log_density, _, faults, _ = density.frozen()(x, wanted)
    change = log_density - jnp.where(alive, result.log_density, 0)
    log_weights = jnp.where(alive, jax.lax.stop_gradient(result.log_weights + change), -jnp.inf)
    log_weights = with_derivatives(density, x, log_weights)[0]

    findings: dict[Status, Any] = {code: result.status == code.value for code in Status if code != Status.OK}
    findings[Status.INFINITE_DENSITY] |= faults.counts[1] > 0
    # Where the old density was zero, a draw has no weight to scale, and the mixture was never fitted there.
    findings[Status.MISSED_MASS] |= jnp.any(~alive & _above_floor(log_density)) & alive.any()
    findings[Status.COARSE_PRECISION] |= data_blur(density, x, log_density, log_weights) > MAX_DATA_BLUR
    fresh = diagnose(log_weights, log_density, findings, result._quasi, n)
    # What the old error allowed for still holds. `sample` also allows for the weights' tail, which is now another.
    from_sample = result._stop > StopReason.SETTLED.value
    tail = jnp.where(from_sample, unseen_tail(log_weights, fresh["pareto_k"], n), 0)
    allowed = jnp.maximum(constant(result._allowance()), tail)
    fresh["log_evidence_se"] = jnp.hypot(fresh["log_evidence_se"], allowed)
    heavy = result.status == Status.HEAVY_TAILS.value  # the message must then quote a k that is too high
    fresh["pareto_k"] = jnp.where(heavy, jnp.maximum(result.pareto_k, fresh["pareto_k"]), fresh["pareto_k"])
    num_evaluations = result.num_evaluations + n.astype(result.num_evaluations.dtype)
    return replace(result, num_evaluations=num_evaluations, _faults=faults + result._faults, **fresh)


def _above_floor(log_density: Float[Array, "N"]) -> Bool[Array, "N"]:
    return jnp.isfinite(log_density) & (log_density >= log_density.max() - CLIFF)


def layout_of_draws(draws: PyTree, leading_axes: int = 1) -> Layout:
    leaves, treedef = jax.tree.flatten(draws)
    return Layout(treedef, tuple(leaf.shape[leading_axes:] for leaf in leaves))


def _share_draws(a: Result, b: Result) -> Bool[Array, "*replicates"]:
    same = jnp.ones(a.log_weights.shape, bool)
    for x, y in zip(jax.tree.leaves(a.samples), jax.tree.leaves(b.samples), strict=True):
        equal = (x == y) | (jnp.isnan(x) & jnp.isnan(y))
        same &= equal.all(tuple(range(same.ndim, equal.ndim)))
    padding = ~real_rows(same.shape[-1], a.num_draws)
    return (same | padding).all(-1) & (a.num_draws == b.num_draws)
