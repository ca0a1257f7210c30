"""Derivatives of what was computed from a frozen target. They are taken in a second pass, and only when asked for."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from .._base.arrays import Mask, Points, Vector, constant
from .density import Density
from .target import Evaluation, Target


def with_slopes_of(fn: Callable[[PyTree], PyTree], inputs: PyTree, values: PyTree) -> PyTree:
    """The same `values`, with the derivatives of `fn(inputs)` to any order. `fn` must close over nothing traced."""
    arrays, static = eqx.partition(inputs, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    @jax.custom_jvp
    def attach(values: PyTree, leaves: list) -> PyTree:
        return values

    def derivative(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        values, leaves = primals
        moves = {i: tangent for i, tangent in enumerate(tangents[1]) if not isinstance(tangent, SymbolicZero)}

        def of_moving(moving: dict[int, Array]) -> PyTree:
            present = [moving.get(i, leaf) for i, leaf in enumerate(leaves)]
            return fn(eqx.combine(jax.tree.unflatten(structure, present), static))

        again, changes = jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,))
        # The next derivative passes through plain arithmetic, since JAX 0.10 drops a custom rule within a scan.
        return jax.tree.map(moving_with, values, again), changes

    attach.defjvp(derivative, symbolic_zeros=True)
    return attach(jax.lax.stop_gradient(values), leaves)


def with_derivatives(density: Density, u: Points, log_weights: Vector, aux: PyTree = None) -> tuple[Vector, PyTree]:
    """The same log weights and derived quantities, with the target's derivatives in its data and in u."""
    smooth_aux = eqx.filter(aux, eqx.is_inexact_array)
    inputs = density, u, constant(log_weights), aux is not None
    log_weights, smooth_aux = with_slopes_of(_where_alive, inputs, (log_weights, smooth_aux))
    return log_weights, eqx.combine(smooth_aux, aux)


def _where_alive(inputs: tuple[Density, Points, Vector, bool]) -> tuple[Vector, PyTree]:
    """Draws of zero weight move to a good point: a zero cotangent times the NaN gradient there would be NaN."""
    density, u, log_weights, has_aux = inputs
    alive = jnp.isfinite(log_weights)
    safe = jnp.where(alive[:, None], u, u[jnp.argmax(log_weights)][None])

    def unless_all_dead(leaf: Any) -> Any:
        return jnp.where(alive.any(), leaf, constant(leaf)) if eqx.is_inexact_array(leaf) else leaf

    def masked(rows: Array) -> Array:
        return jnp.where(alive.reshape(-1, *(1,) * (rows.ndim - 1)), rows, 0)

    density, safe = jax.tree.map(unless_all_dead, (density, safe))
    values, derived = density.map(jax.checkpoint(lambda point: density.point(point)), safe)
    return jax.tree.map(masked, (values, eqx.filter(derived, eqx.is_inexact_array) if has_aux else None))


def moving_with(values: Array, leader: Array) -> Array:
    """The same values, with the derivatives of a `leader` that differs from them by constants."""
    return constant(values) + jnp.where(jnp.isfinite(leader), leader - constant(leader), 0)


class Differentiable(Target):
    """A density whose derivatives stay finite when some draws fall outside its support."""

    def __init__(self, density: Density):
        self._density = density

    def __call__(self, u: Points, valid: Mask) -> Evaluation:
        found = self._density.frozen()(constant(u), valid)
        return found._replace(log_target=with_derivatives(self._density, u, found.log_target)[0])
