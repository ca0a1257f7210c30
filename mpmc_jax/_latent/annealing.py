"""From a draw of the scales to a whole draw: a Gaussian for the effects, then annealed importance sampling from it.

The moves are Hamiltonian, and none is ever rejected (Neal 2005, "Hamiltonian importance sampling"). In whitened
coordinates a particle starts from y ~ N(0, I) with a momentum v, and the force on it changes smoothly from the
Gaussian's into the target's. Every move keeps volume, so the weight needs only the two ends and the kinetic energy:

    log w = log π(y_T) − log N(y_0) − Σ_t (|v_t after|² − |v_t before|²) / 2.

Its mean is the target's integral over the effects, however rough the moves are.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._base.arrays import AnyArray, Points, Vector, matmul, namespace
from .._base.modules import Module
from .._base.noise import Noise, Seed
from .._targets.density import Density
from .._targets.hessian import hessian_step
from .newton import MOST_TRIALS, Laplace, laplace
from .partition import Partition, Slots

_REACH = 3.0  # sds of the scales, beyond which the correction stays as it is
_RUNAWAY = 1e4  # mean square of the whitened effects


class Correction(Module):
    """What has been learned about the effects. Each matrix gives a linear function of the features of the scales."""

    centre: Float[AnyArray, "k"]
    whitening: Float[AnyArray, "k k"]
    start: Float[AnyArray, "m 1+k"]  # of Newton's method
    shift: Float[AnyArray, "m 1+k"]  # from the mode to the mean. This and the rest are in whitened coordinates
    log_sd: Float[AnyArray, "m 1+k"]
    spans: Bool[AnyArray, "m"]  # the effects whose Gaussian lies over several modes

    @classmethod
    def blank(cls, centre: Float[np.ndarray, "k"], whitening: Float[np.ndarray, "k k"], m: int) -> Self:
        zero = np.zeros((m, 1 + len(centre)))
        return cls(centre, whitening, zero, zero, zero, np.zeros(m, bool))

    def features(self, s: Float[AnyArray, "k n"]) -> Float[AnyArray, "1+k n"]:
        xp = namespace(s)
        white = xp.clip(matmul(self.whitening, s - self.centre[:, None]), -_REACH, _REACH)
        return xp.concatenate([xp.ones((1, s.shape[1]), s.dtype), white])

    def at(self, s: Float[AnyArray, "k n"]) -> tuple[Slots, Slots, Slots]:
        """The start, the shift and the sds."""
        xp, features = namespace(s), self.features(s)
        start, shift, log_sd = (matmul(matrix, features) for matrix in (self.start, self.shift, self.log_sd))
        return start, shift, xp.exp(log_sd)


class Schedule(NamedTuple):
    """Of the annealing. With no steps, a draw stays where the Gaussian put it."""

    steps: int = 0
    stride: float = 0.7  # radians of the Gaussian's own oscillation
    leg: int = 24  # steps between fresh momenta. Left alone, a particle takes up a slow change of force with no noise


class LatentGaussian(Module):
    """A Gaussian for the effects, given the scales: Laplace's approximation, with a learnt correction."""

    partition: Partition
    correction: Correction
    newton_cost: float = 0.0  # gradients for each draw, on average


class Effort(NamedTuple):
    """How hard one call works. Its fields are traced, so that none recompiles."""

    tolerance: float = 0.05  # nats from the mode
    passes: tuple[int, int] = (1, 8)  # of Newton's method: the fewest and the most
    weighed: bool = False  # the end of the path is evaluated too

    def most_gradients(self, gaussian: LatentGaussian, schedule: Schedule) -> int:
        newton = 1 + self.passes[1] * (gaussian.partition.pattern.num_probes + MOST_TRIALS)
        return int(newton + schedule.steps + self.weighed)


class Completed(NamedTuple):
    u: Points
    log_q: Vector  # the target at u over q is an unbiased estimate of the marginal. NaN if it ran away
    gradients: Int[AnyArray, "n"]  # that it took
    log_mass: Vector  # Laplace's approximation of the marginal, or −inf if Newton's method failed
    mode: Float[AnyArray, "n m"]
    log_target: Vector  # this and the rest only if it was weighed
    white: Float[AnyArray, "n m"]  # the end, in sds from the Gaussian's mean
    slope: Float[AnyArray, "n m"]  # the target's gradient there, in the same units


class Request(NamedTuple):
    s: Float[AnyArray, "n k"]
    index: UInt32[AnyArray, "n"]  # with the seed, it fixes the random numbers
    offset: Float[AnyArray, "n m"]  # of Newton's start
    wanted: Bool[AnyArray, "n"]


def complete(
    density: Density, gaussian: LatentGaussian, schedule: Schedule, effort: Effort, seed: Seed, rows: Request
) -> Completed:
    """The effects that go with each row's scales."""
    partition, correction = gaussian.partition, gaussian.correction
    s = rows.s.T
    slopes = partition.given(density, s)
    start, shift, sd = correction.at(s)
    step = hessian_step(density)
    if partition.follows:
        found = laplace(
            slopes, partition.pattern, start + rows.offset.T, rows.wanted, step, effort.tolerance, *effort.passes
        )
    else:
        found = Laplace.standard(partition.pattern, start)

    def place(y: Slots) -> Slots:
        return found.mode + found.factor.colour(partition.pattern, shift + sd * y)

    def force(y: Slots) -> tuple[Array, Slots]:
        value, gradient = slopes(place(y), rows.wanted)
        return value, sd * found.factor.pull(partition.pattern, gradient)

    def noise(stream: Array) -> Slots:
        return Noise(seed + stream.astype(jnp.uint32), rows.index, s.dtype).normal(len(sd)).T

    stiffness = jnp.max(jnp.where(correction.spans[:, None], sd, 1), 0)
    y, log_q, value, slope = _travel(force, noise, schedule, stiffness, effort.weighed)
    z = place(y)
    log_jacobian = partition.log_jacobian(z)
    log_q += found.factor.log_determinant - jnp.log(sd).sum(0) - len(sd) / 2 * math.log(2 * math.pi) - log_jacobian
    log_q = jnp.where(jnp.mean(y**2, 0) < _RUNAWAY, log_q, jnp.nan)
    spent = rows.wanted * (found.evaluations + schedule.steps + effort.weighed)
    return Completed(
        partition.position(s, z).T, log_q, spent, found.log_mass, found.mode.T, value - log_jacobian, y.T, slope.T
    )


def _travel(
    force: Callable, noise: Callable, schedule: Schedule, stiffness: Vector, weighed: Any
) -> tuple[Slots, Float[Array, "n"], Float[Array, "n"], Slots]:
    """The end, the log density of the start less the kinetic energy lost, and the last value and force.

    The standard normal's own motion is an exact rotation, so only the target's departure from it takes gradients.
    Where the target is `stiffness` times narrower, the precision rises geometrically, and the stride shrinks with it.
    """
    steps, growth = schedule.steps, 2 * jnp.log(jnp.maximum(stiffness, 1.01))[None]

    def rotated(y: Slots, v: Slots, angle: Array) -> tuple[Slots, Slots]:
        return jnp.cos(angle) * y + jnp.sin(angle) * v, jnp.cos(angle) * v - jnp.sin(angle) * y

    def move(t: Array, state: tuple) -> tuple:
        y, v, log_q, *_ = state
        along = jnp.minimum((t.astype(y.dtype) + 0.5) / jnp.maximum(steps, 1).astype(y.dtype), 1)
        stride = jnp.where(t < steps, schedule.stride * jnp.exp(-growth * along / 2), 0)
        turned, before = rotated(y, v, stride / 2)
        value, slope = force(turned)
        after = before + stride * jnp.expm1(growth * along) / jnp.expm1(growth) * (slope + turned)
        y, moved = rotated(turned, after, stride / 2)
        return y, moved, log_q + jnp.sum((moved - v) * (moved + v), 0) / 2, value, slope

    def leg(i: Array, state: tuple) -> tuple:
        y, _, log_q, *last = state
        fresh = noise(i)  # the first is the start itself
        y, log_q = jnp.where(i == 0, fresh, y), jnp.where(i == 0, -jnp.sum(fresh**2, 0) / 2, log_q)
        end = jnp.minimum(i * schedule.leg, total)
        return jax.lax.fori_loop(jnp.maximum(i - 1, 0) * schedule.leg, end, move, (y, fresh, log_q, *last))

    total = steps + weighed
    zero = jnp.zeros_like(jax.eval_shape(noise, steps))
    y, _, *rest = jax.lax.fori_loop(0, 2 + (total - 1) // schedule.leg, leg, (zero, zero, zero[0], zero[0], zero))
    return y, *rest
