"""The M-step of a family that has no closed form for it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import map_arrays
from .base import Mixture

_MAX_ITERATIONS = 200
_SCORED_DRAWS = 128


class _Descent(NamedTuple):
    change: Float[Array, "k"]
    solver_state: Any
    iteration: Int[Array, ""] | int
    improved: Bool[Array, ""]


def numerical_m_step(mixture: Mixture, x: Float[Array, "n p"], weights: Float[Array, "D n"]) -> Mixture:
    """Maximise each component's weighted log likelihood (the paper's equation 8) by L-BFGS.

    Each has its own optimiser, so that one whose likelihood is unbounded cannot spoil the others' line searches.
    """
    return eqx.filter_vmap(lambda component, own: _maximise_one(component, x, own))(mixture, weights)


def _maximise_one(component: Mixture, x: Float[Array, "n p"], weights: Float[Array, "n"]) -> Mixture:
    weights = weights / jnp.maximum(weights.sum(), jnp.finfo(weights.dtype).tiny)
    # A draw of no weight may lie outside the support, where zero times its NaN gradient would be NaN.
    x = jnp.where(weights[:, None] > 0, x, x[jnp.argmax(weights)][None])
    start, fixed = eqx.partition(component, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(start)

    def log_prob(parameters: Float[Array, "k"], points: Float[Array, "m p"]) -> Float[Array, "m"]:
        stacked = map_arrays(lambda leaf: leaf[None], eqx.combine(unflatten(parameters), fixed))
        return stacked.component_log_prob(points)[0]

    # Steps are measured against each parameter's score, so that the units of x and of the parameters do not matter.
    cumulative = jnp.cumsum(weights)
    quantiles = (jnp.arange(_SCORED_DRAWS, dtype=x.dtype) + 0.5) / _SCORED_DRAWS
    typical = x[jnp.searchsorted(cumulative, quantiles)]
    score = jax.grad(lambda at, point: log_prob(at, point[None])[0])
    scores = jax.vmap(score, (None, 0))(flat, typical)
    size = jnp.abs(scores).mean(0)
    unit = jnp.where(size > 0, 1 / size, 1)

    def loss(change: Float[Array, "k"]) -> Float[Array, ""]:
        return -jnp.sum(weights * log_prob(flat + unit * change, x))

    solver = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(loss)

    def unfinished(descent: _Descent) -> Bool[Array, ""]:
        return descent.improved & (descent.iteration < _MAX_ITERATIONS)

    def advance(descent: _Descent) -> _Descent:
        change, state, iteration, _ = descent
        value, gradient = value_and_grad(change, state=state)
        step, state = solver.update(gradient, state, change, value=value, grad=gradient, value_fn=loss)
        improved = optax.tree.get(state, "value") < value
        change = jnp.where(improved, change + step, change)
        return _Descent(change, state, iteration + 1, improved)

    initial = _Descent(jnp.zeros_like(flat), solver.init(flat), iteration=0, improved=weights.sum() > 0)
    best = jax.lax.while_loop(unfinished, advance, initial).change
    # On one draw the likelihood has no maximum. The closed-form updates drop such a component too.
    collapsed = jnp.sum(weights**2) > 1 - 1e-6
    fitted = jnp.where(collapsed, jnp.nan, flat + unit * best)
    return eqx.combine(unflatten(fitted), fixed)
