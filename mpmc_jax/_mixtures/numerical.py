"""The M-step of a family that has no closed form for it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from .base import Mixture

_MAX_ITERATIONS = 200


def numerical_m_step(mixture: Mixture, x: Float[Array, "n p"], weights: Float[Array, "D n"]) -> Mixture:
    """Maximise each component's weighted log likelihood (the paper's equation 8) by L-BFGS."""
    # The components' problems are separate, so giving each a total weight of one only improves the conditioning.
    weights = weights / jnp.maximum(weights.sum(1, keepdims=True), jnp.finfo(weights.dtype).tiny)
    start, fixed = eqx.partition(mixture, eqx.is_inexact_array)

    def loss(parameters: Mixture) -> Float[Array, ""]:
        log_probs = eqx.combine(parameters, fixed).component_log_prob(x)
        return -jnp.sum(weights * jnp.where(weights > 0, log_probs, 0))

    solver, value_and_grad = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def advance(carry: tuple) -> tuple:
        parameters, state, iteration, _ = carry
        value, gradient = value_and_grad(parameters, state=state)
        step, state = solver.update(gradient, state, parameters, value=value, grad=gradient, value_fn=loss)
        improved = optax.tree.get(state, "value") < value
        moved = jax.tree.map(lambda old, change: jnp.where(improved, old + change, old), parameters, step)
        return moved, state, iteration + 1, improved

    initial = (start, solver.init(start), 0, jnp.array(True))
    best = jax.lax.while_loop(lambda carry: carry[3] & (carry[2] < _MAX_ITERATIONS), advance, initial)[0]
    return eqx.combine(best, fixed)
