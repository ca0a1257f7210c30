"""The place and scale of a mode as a smooth function of the parameters: a fixed number of Newton's steps.

Slope and curvature are central differences over one standard deviation. They are exact for a Gaussian and, unlike
derivatives, also fair to a kink or a flat top.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .affine import Affine, product

LogDensity = Callable[[Float[Array, "p n"]], Float[Array, "n"]]

# The power of the curvature that each step's axes take up. Half steps stop the width of a quartic from bouncing.
_POWERS = (1.0, 0.5, 0.5)
_LENGTHS = (1.0, 4.0, 1 / 4, 1 / 16)  # multiples of Newton's step, all tried at once
_HANDICAP = 6.0  # nats, by which another length must beat Newton's own
_FLATTEST = 1e-4  # curvature, so that an axis grows at most a hundredfold in a step
_STEEPEST = 10.0  # curvature that is believed with no trust. Beyond it, a wall is likelier than a narrower mode
_TRUSTED_STEP = 10.0  # sds
_BELIEVED = 0.3  # curvature, however steep the slope
_WALL = 4.0  # nats, that a point outside the support counts as lying below the centre
LEAST_TRUST = 0.3  # any less, and the steps overshoot where the mode has narrowed
DEEPEST = 1e9  # nats. A greater drop is no more use, and its square would overflow


class Followed(NamedTuple):
    frame: Affine
    height: Float[Array, ""]  # of the log density, where the last step began
    is_concave: Bool[Array, ""]


def follow(log_density: LogDensity, frame: Affine, trust: Float[Array, ""]) -> Followed:
    """Each step takes up only a share `trust` of the change in curvature, which steadies it far from a Gaussian."""

    def advance(old: Followed, power: Array) -> tuple[Followed, None]:
        return _newton_step(log_density, old.frame, trust, power), None

    first = Followed(frame, jnp.zeros_like(frame.log_volume), jnp.zeros((), bool))
    return jax.lax.scan(advance, first, jnp.array(_POWERS, frame.centre.dtype))[0]


def evaluations_at_once(p: int) -> int:
    return max(stencil(p).shape[1], len(_LENGTHS))


def _newton_step(log_density: LogDensity, frame: Affine, trust: Float[Array, ""], power: Float[Array, ""]) -> Followed:
    p = frame.dim
    dtype = frame.centre.dtype
    values = log_density(frame.forward(stencil(p).astype(dtype)))
    height = values[0]
    is_inside = jnp.isfinite(height)
    drops = jnp.where(jnp.isfinite(values[1:]) & is_inside, height - values[1:], jnp.where(is_inside, _WALL, 0.5))
    slope, curvature = _differences(
        jnp.clip(drops, -DEEPEST, DEEPEST), p, _STEEPEST / jnp.maximum(1 - trust, 1 / DEEPEST)
    )
    curvature = trust * curvature + (1 - trust) * np.eye(p, dtype=dtype)

    pivots, is_concave, lower, lower_inverses = _modified_cholesky(curvature, _least_curvature(slope), power)
    whole, damped = lower_inverses
    step = product(whole.T, product(whole, slope[:, None]) / pivots[:, None])
    length = _step_length(lambda lengths: log_density(frame.forward(step * lengths[None])), height, dtype)

    scales = pivots ** (power / 2)
    change = Affine(length * step[:, 0], damped.T / scales[None], scales[:, None] * lower.T, -jnp.log(scales).sum())
    return Followed(frame.after(change), height, is_concave)


@functools.cache
def stencil(p: int) -> Float[np.ndarray, "p points"]:
    """The centre, then unit vectors along each axis and between each pair of axes, then their opposites."""
    identity = np.eye(p)
    between = [(identity[i] + identity[j]) / np.sqrt(2) for i, j in itertools.combinations(range(p), 2)]
    half = np.array([*identity, *between])
    return np.concatenate([np.zeros((1, p)), half, -half]).T


def _differences(
    drops: Float[Array, "points"], p: int, steepest: Float[Array, ""]
) -> tuple[Float[Array, "p"], Float[Array, "p p"]]:
    """The gradient and minus the Hessian, from how far the stencil's points lie below its centre."""
    ahead, behind = drops.reshape(2, -1)
    softening = steepest / jnp.maximum(ahead + behind, steepest)
    slopes = softening * (behind - ahead) / 2
    curvatures = softening * (ahead + behind)
    own = curvatures[:p]
    if p == 1:
        return slopes, own[None]
    places = np.zeros((p, p), int)
    places[np.triu_indices(p, 1)] = np.arange(p, len(curvatures))
    cross = curvatures[places + places.T] - (own[:, None] + own[None]) / 2
    # A correlation beyond one means that a point between two axes has run into a wall. Its inverse is taken.
    most = jnp.abs(own[:, None] * own[None]) + _FLATTEST**2
    cross *= most / jnp.maximum(cross**2, most)
    return slopes[:p], jnp.where(np.eye(p, dtype=bool), own[None], cross)


def _least_curvature(slope: Float[Array, "p"]) -> Float[Array, ""]:
    """On a slope, a flat direction is likelier a bend in the log density than a wider mode, and is not believed."""
    steepness = jnp.sum(slope**2) / _TRUSTED_STEP**2 + _FLATTEST**2
    return jnp.sqrt(steepness / (1 + steepness / _BELIEVED**2))


def _modified_cholesky(
    curvature: Float[Array, "p p"], least: Float[Array, ""], power: Float[Array, ""]
) -> tuple[Float[Array, "p"], Bool[Array, ""], Float[Array, "p p"], Float[Array, "2 p p"]]:
    """L D Lᵀ, with the size of each pivot in its place, or the least (Nocedal and Wright 2006, section 3.4).

    It gives D, whether no pivot was negative, L with its lower part multiplied by the power, and the inverses of L
    without and with that.
    """
    p = len(curvature)
    identity = np.eye(p, dtype=curvature.dtype)
    powers = jnp.stack([jnp.ones_like(power), power])

    def eliminate(carry: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        rest, inverses = carry
        unit, is_later = row
        column = (rest * unit[None]).sum(1)
        own = (column * unit).sum()
        below = jnp.where(is_later, column, 0)
        pivot = jnp.maximum(jnp.abs(own), least)
        multipliers = below / pivot
        rest -= multipliers[:, None] * below[None]
        inverses -= (
            powers[:, None, None] * multipliers[None, :, None] * (inverses * unit[None, :, None]).sum(1)[:, None]
        )
        return (rest, inverses), (pivot, own > 0, multipliers)

    rows = jnp.asarray(identity), jnp.triu(jnp.ones((p, p), bool), 1)
    start = curvature, jnp.stack([identity, identity])
    (_, inverses), (pivots, are_positive, multipliers) = jax.lax.scan(eliminate, start, rows)
    return pivots, are_positive.all(), identity + power * multipliers.T, inverses


def _step_length(along: Callable[[Array], Array], height: Float[Array, ""], dtype: np.dtype) -> Float[Array, ""]:
    """The mean of some lengths and zero, weighted by the density that each reaches. A choice would be a jump."""
    lengths = np.array([*_LENGTHS, 0], dtype)
    values = jnp.append(along(jnp.asarray(lengths[:-1])), height)
    values = jnp.where(jnp.isfinite(values), values, np.finfo(dtype).min / 2)
    return jnp.sum(jax.nn.softmax(values - _HANDICAP * (lengths != 1).astype(dtype)) * lengths)
