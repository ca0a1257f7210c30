"""Laplace's approximation of the effects, for each draw of the scales, as in INLA (Rue, Martino and Chopin 2009)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._targets.hessian import secant
from .partition import Slopes, Slots
from .sparse import Factor, Pattern

MOST_TRIALS = 6  # steps, taken or refused, with one Hessian


class Laplace(NamedTuple):
    mode: Slots
    factor: Factor
    log_mass: Float[Array, "n"]  # −inf where no mode was reached
    evaluations: Int[Array, "n"]

    @classmethod
    def standard(cls, pattern: Pattern, centre: Slots) -> "Laplace":
        """A standard normal, for a diagonal pattern."""
        zero = jnp.zeros_like(centre[0])
        return cls(centre, Factor.of(pattern, jnp.ones_like(centre)[None]), zero, zero.astype(jnp.int32))


class _Ascent(NamedTuple):
    z: Slots
    value: Float[Array, "n"]
    gradient: Slots
    white: Slots  # Newton's step, whitened
    length: Float[Array, "n"]  # of the next step, as a share of Newton's
    evaluations: Int[Array, "n"]

    @property
    def promised(self) -> Float[Array, "n"]:
        """The nats that are still to be gained, if the Hessian is right."""
        return jnp.sum(self.white**2, 0) / 2


def laplace(
    slopes: Slopes,
    pattern: Pattern,
    start: Slots,
    wanted: Bool[Array, "n"],
    step: float,
    tolerance: Any,
    fewest: Any,
    most: Any,
) -> Laplace:
    """Newton's method for each draw, until a step lands within `tolerance` nats of the mode, or for `most` Hessians.

    The Hessian then held over that step, so it holds at the mode. It comes from differences of gradients over `step`.
    """
    n, probe_of_slots = start.shape[1], pattern.probe_of_slots()[:, None]

    def one_pass(carry: tuple[_Ascent, Factor, Array, Array]) -> tuple[_Ascent, Factor, Array, Array]:
        ascent, old, active, passes = carry
        products = jax.lax.map(
            lambda i: secant(ascent.gradient, slopes(ascent.z + step * (probe_of_slots == i), active)[1], step),
            jnp.arange(pattern.num_probes, dtype=jnp.int32),
        )
        factor = _chosen(active, Factor.of(pattern, products), old)
        ascent = ascent._replace(
            white=factor.pull(pattern, ascent.gradient),
            length=jnp.ones_like(ascent.length),
            evaluations=ascent.evaluations + pattern.num_probes * active,
        )
        ascent, moved = _line_search(slopes, pattern, factor, ascent, active, tolerance)
        return ascent, factor, moved & ((ascent.promised > tolerance) | (passes + 1 < fewest)), passes + 1

    value, gradient = slopes(start, wanted)
    ascent = _Ascent(start, value, gradient, gradient, jnp.ones_like(value), jnp.ones(n, jnp.int32))
    shapes = jax.eval_shape(lambda z: Factor.of(pattern, jnp.tile(z, (pattern.num_probes, 1, 1))), start)
    carry: Any = ascent, jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes), wanted, 0
    ascent, factor, *_ = jax.lax.while_loop(lambda c: c[2].any() & (c[3] < most), one_pass, carry)
    converged = ascent.promised < 1
    rest = jnp.where(converged[None], ascent.white, 0)
    log_mass = ascent.value + jnp.sum(rest**2, 0) / 2 - factor.log_determinant + len(start) / 2 * math.log(2 * math.pi)
    log_mass = jnp.where(converged & jnp.isfinite(log_mass), log_mass, -jnp.inf)
    return Laplace(ascent.z + factor.colour(pattern, rest), factor, log_mass, ascent.evaluations)


def _line_search(
    slopes: Slopes, pattern: Pattern, factor: Factor, ascent: _Ascent, active: Bool[Array, "n"], tolerance: Array
) -> tuple[_Ascent, Bool[Array, "n"]]:
    """Shorten Newton's step until it gains. Also which draws moved."""
    direction = factor.colour(pattern, ascent.white)

    def attempt(carry: tuple[_Ascent, Array, Array]) -> tuple[_Ascent, Array, Array]:
        ascent, waiting, trials = carry
        z = ascent.z + ascent.length[None] * direction
        value, gradient = slopes(z, waiting)
        gain = value - ascent.value
        taken = waiting & (gain > 0.2 * ascent.length * ascent.promised - tolerance)
        retreat = ascent.length * ascent.promised / (2 * ascent.length * ascent.promised - gain)
        length = ascent.length * jnp.where(retreat > 0.1, jnp.minimum(retreat, 0.5), 0.1)
        kept = (
            jnp.where(taken[None] if new.ndim > 1 else taken, new, old)
            for new, old in zip((z, value, gradient), ascent, strict=False)
        )
        return _Ascent._make((*kept, ascent.white, length, ascent.evaluations + waiting)), waiting & ~taken, trials + 1

    start: Any = ascent, active, 0
    ascent, waiting, _ = jax.lax.while_loop(lambda c: c[1].any() & (c[2] < MOST_TRIALS), attempt, start)
    return ascent._replace(white=factor.pull(pattern, ascent.gradient)), active & ~waiting


def _chosen(which: Bool[Array, "n"], new: Factor, old: Factor) -> Factor:
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(which, a.shape), a, b), new, old)
