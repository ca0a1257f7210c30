"""Estimates, resampling and tempering, from a vector of log weights."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.arrays import AnyArray, Scalar, Vector, constant, namespace, repeat
from .._base.quasi import by_scramble
from .counts import Count, as_divisor, count_of, real_rows
from .tally import relative_weights

UNSEEN_REACH = 2.0  # sds from a mean, at which mass that was never drawn is taken to lie
_BLOCK = 2**16  # weights in one cumulative sum, of which float32 then keeps eight bits each


def normalised(log_weights: Vector) -> Vector:
    """The paper's equation 6. With no positive weight they are NaN, never uniform."""
    weights = relative_weights(log_weights)[1]
    return weights / weights.sum()


def estimate(weights: Vector, values: Float[AnyArray, "n ..."], quasi: bool = False) -> tuple[AnyArray, AnyArray]:
    """The self-normalised mean and its standard error, the root of Σ w² (h − mean)² (the paper's section 2.2.4).

    For `quasi`-random draws, the terms of each scramble are summed before they are squared.
    """
    xp = namespace(weights, values)
    weights = weights.reshape(-1, *(1,) * (values.ndim - 1))
    values = values if xp.issubdtype(values.dtype, xp.inexact) else values.astype(weights.dtype)
    # Centring first keeps the digits of a mean far from zero. h may be NaN where the density is zero.
    centre = constant(values[xp.argmax(weights.ravel())])[None]
    centre = xp.where(xp.isfinite(centre), centre, 0)
    centred = xp.where(weights > 0, values - centre, 0)
    size = constant(xp.clip(xp.abs(centred).max(0), np.finfo(centred.dtype).tiny, 1))  # or the products underflow
    centred = centred / size[None]
    mean = xp.sum(weights * centred, 0, keepdims=True)
    terms = weights * (centred - mean)
    terms = xp.abs(by_scramble(terms) if quasi else terms)
    unit = constant(xp.maximum(terms.max(0), np.finfo(terms.dtype).tiny))  # or the squares underflow
    return centre[0] + size * mean[0], size * (unit * xp.sqrt(xp.sum((terms / unit[None]) ** 2, 0)))


def scrambled_error(weights: Vector, num_draws: Count | None = None) -> Scalar:
    """The standard error of log Z from quasi-random draws, given their normalised weights."""
    xp = namespace(weights, num_draws)
    n = count_of(weights, num_draws)
    residuals = weights - weights.sum() / as_divisor(n, weights.dtype)
    if num_draws is not None:
        residuals = xp.where(real_rows(len(weights), n), residuals, 0)
    return xp.linalg.norm(by_scramble(residuals))


def allowance(error: Scalar, noise: Scalar) -> Scalar:
    """The part of an error of log Z that its noise does not explain, such as a bias or mass that was never drawn."""
    xp = namespace(error, noise)
    excess = error**2 - noise**2
    return xp.sqrt(xp.where(excess > 1e-3 * error**2, excess, 0))


def reported_estimate(
    weights: Vector, values: Float[AnyArray, "n ..."], quasi_error: Scalar | None, num_draws: Count | None = None
) -> tuple[AnyArray, AnyArray]:
    """As `estimate`. For quasi-random draws, give the error of log Z: mass that it allows for moves a mean too."""
    if quasi_error is None:
        return estimate(weights, values)
    xp = namespace(weights, values, num_draws)
    mean, noise = estimate(weights, values, True)
    sd = estimate(weights, values)[1] / constant(xp.linalg.norm(weights))
    unseen = constant(allowance(quasi_error, scrambled_error(weights, num_draws)))
    return mean, xp.hypot(noise, UNSEEN_REACH * unseen * sd)


def resample_indices(key: PRNGKeyArray, log_weights: Float[Array, "m"], n: int) -> Int[Array, "n"]:
    """Systematic resampling, in random order."""
    offset_key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, systematic_indices(offset_key, log_weights, n))


def systematic_indices(key: PRNGKeyArray, log_weights: Float[Array, "m"], n: int) -> Int[Array, "n"]:
    """Many weights are searched in blocks, since one cumulative sum over them all would round the light ones away."""
    weights = relative_weights(log_weights)[1]
    dtype = weights.dtype
    levels = jnp.minimum((jnp.arange(1, n + 1, dtype=dtype) - jax.random.uniform(key, dtype=dtype)) / n, 1)
    if len(weights) <= _BLOCK:
        cumulative = _cumulative(weights)
        return jnp.searchsorted(cumulative, levels * cumulative[-1], side="left")

    within = _cumulative(jnp.pad(weights, (0, -len(weights) % _BLOCK)).reshape(-1, _BLOCK))
    ends = _cumulative(within[:, -1])
    blocks = jnp.searchsorted(ends, levels * ends[-1], side="left")
    passed = jnp.where(blocks > 0, ends[blocks - 1], 0)
    heights = jnp.clip(levels * ends[-1] - passed, np.finfo(dtype).tiny, within[blocks, -1])

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        is_reached = within[blocks, middle] >= heights
        return jnp.where(is_reached, low, middle + 1), jnp.where(is_reached, middle, high)

    first = jnp.zeros_like(blocks)
    return blocks * _BLOCK + repeat(jnp, _BLOCK.bit_length() - 1, bisect, (first, first + _BLOCK - 1))[0]


def _cumulative(weights: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
    """A parallel sum is not quite monotonic, and its rounding must not give a zero weight an interval."""
    return jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights, -1), 0), weights.ndim - 1)


def tempering_exponent(log_weights: Vector, fraction: Scalar | float) -> Scalar:
    """The largest beta <= 1 at which weights w^beta have an ESS of `fraction` of the draws that have any weight."""
    xp = namespace(log_weights)
    relative = log_weights - relative_weights(log_weights)[0]
    wanted = fraction * xp.isfinite(log_weights).sum().astype(log_weights.dtype)

    def enough(log_beta: Array) -> Array:
        weights = xp.exp(xp.exp(log_beta) * relative)
        return weights.sum() ** 2 >= wanted * xp.sum(weights**2)

    def bisect(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        fine = enough(middle)
        return xp.where(fine, middle, low), xp.where(fine, high, middle)

    zero = xp.zeros((), log_weights.dtype)
    low, _ = repeat(xp, 14, bisect, (zero - 80, zero))
    return xp.where(enough(zero), 1, xp.exp(low))


def mean_change(log_weights: Vector, before: Vector, after: Vector) -> Scalar:
    """The weighted mean distance between two log densities, where both are finite."""
    xp = namespace(log_weights, after)
    change = abs(after - before)
    weights = relative_weights(log_weights)[1]
    return xp.where(xp.isfinite(change) & (weights > 0), weights * change, 0).sum() / xp.maximum(weights.sum(), 1)
