"""What can be read from a vector of log weights. Nothing here knows of mixtures."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ._tally import relative_weights

_MIN_TAIL = 5
_MIN_EDGE, _EDGE_SPAN = 16, 8  # the outermost draws, and how many times as many the shell inside them ends at


def normalised(log_weights: Float[Array, "n"]) -> Float[Array, "n"]:
    """The paper's equation 6. With no positive weight they are NaN, never uniform."""
    weights = relative_weights(log_weights)[1]
    return weights / weights.sum()


def estimate(weights: Float[Array, "n"], values: Float[Array, "n ..."]) -> tuple[Array, Array]:
    """The self-normalised mean and its standard error, the root of Σ w² (h − mean)² (the paper's section 2.2.4)."""
    weights = weights.reshape(-1, *(1,) * (values.ndim - 1))
    values = values if jnp.issubdtype(values.dtype, jnp.inexact) else values.astype(weights.dtype)
    # Centring first keeps the digits of a mean far from zero. h may be NaN where the density is zero.
    centre = jax.lax.stop_gradient(values[jnp.argmax(weights.ravel())])[None]
    centre = jnp.where(jnp.isfinite(centre), centre, 0)
    centred = jnp.where(weights > 0, values - centre, 0)
    mean = jnp.sum(weights * centred, 0, keepdims=True)
    terms = jnp.abs(weights * (centred - mean))
    unit = jax.lax.stop_gradient(jnp.maximum(terms.max(0), jnp.finfo(terms.dtype).tiny))  # or the squares underflow
    return (centre + mean)[0], unit * jnp.sqrt(jnp.sum((terms / unit[None]) ** 2, 0))


def resample_indices(key: PRNGKeyArray, log_weights: Float[Array, "m"], n: int) -> Int[Array, "n"]:
    """Systematic resampling, in random order."""
    offset_key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, systematic_indices(offset_key, log_weights, n))


def systematic_indices(key: PRNGKeyArray, log_weights: Float[Array, "m"], n: int) -> Int[Array, "n"]:
    weights = relative_weights(log_weights)[1]
    # A parallel sum is not quite monotonic, and its rounding must not give a zero weight an interval.
    cumulative = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    dtype = weights.dtype
    points = (jnp.arange(1, n + 1, dtype=dtype) - jax.random.uniform(key, dtype=dtype)) / n
    return jnp.searchsorted(cumulative, jnp.minimum(points, 1) * cumulative[-1], side="left")


def pareto_k_limit(n: Float[Array, ""] | int) -> Float[Array, ""] | float:
    """The largest k at which n draws are usable (Vehtari et al. 2024)."""
    if isinstance(n, int):
        return min(0.7, 1 - 1 / math.log10(max(n, 11)))
    return jnp.minimum(0.7, 1 - 1 / jnp.log10(jnp.maximum(n, 11)))


def pareto_k(
    log_weights: Float[Array, "n"], resolution: Float[Array, ""] | float = 0.0, n: Float[Array, ""] | None = None
) -> Float[Array, ""]:
    """The shape of a generalised Pareto fitted to the largest weights, by Zhang and Stephens (2009).

    Log weights that differ by no more than `resolution` are ties. A tail that is all ties has k = 0.
    Where the log weights are padded with −inf, `n` is the number of real draws.
    """
    dtype = log_weights.dtype
    size = math.ceil(min(len(log_weights) / 5, 3 * math.sqrt(len(log_weights))))
    if size < _MIN_TAIL:
        return jnp.array(jnp.inf, dtype)
    relative = jax.lax.stop_gradient(log_weights) - relative_weights(log_weights)[0]
    # Only float32 has a fast top-k on a CPU, and it is exact enough for choosing the tail.
    largest = relative[jax.lax.top_k(relative.astype(jnp.float32), size + 1)[1]]
    used = size if n is None else jnp.ceil(jnp.minimum(n / 5, 3 * jnp.sqrt(n))).astype(jnp.int32)
    cutoff, tail = largest[used], largest[:-1]
    above = tail > cutoff + resolution
    count = above.sum().astype(dtype)
    excess = jnp.where(above, jnp.exp(tail) - jnp.exp(cutoff), 0)
    quartile = excess[(count - jnp.floor(count / 4 + 0.5)).astype(jnp.int32)]

    grid = np.arange(30 + math.isqrt(size), dtype=dtype) + 0.5
    rates = 1 / excess[0] + (1 - np.sqrt(len(grid) / grid)) / (3 * quartile)
    shapes = jnp.log1p(-rates[:, None] * excess[None]).sum(1) / count
    likelihood = count * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(rates * jax.nn.softmax(jnp.where(jnp.isnan(likelihood), -jnp.inf, likelihood)))
    k = (jnp.log1p(-rate * excess).sum() + 5) / (count + 10)  # with a weak prior at 1/2

    # A discrete target gives a tail of a few distinct values, which upsets that fit but not Hill's estimate.
    distinct = jnp.sum(above & (tail > largest[1:] + resolution), dtype=dtype)
    k = jnp.where(4 * distinct < count, jnp.minimum(k, jnp.where(above, tail - cutoff, 0).sum() / count), k)

    mostly_ties = (2 * count < used) & (-cutoff <= 4 * resolution)
    k = jnp.where(mostly_ties | ((count < _MIN_TAIL) & jnp.isfinite(cutoff)), 0, k)
    return jnp.where(jnp.isnan(k) | (used < _MIN_TAIL), jnp.inf, k)


def grows_at_edge(log_weights: Float[Array, "n"], log_q: Float[Array, "n"]) -> Bool[Array, ""]:
    """Whether the weights rise so fast towards the proposal's edge that their variance is infinite.

    Pareto k can miss this, since a proposal that has widened to fit a heavy tail has large weights at its centre too.
    If the mean weight of the j draws of lowest log q is proportional to j^−k, then k is the same tail index.
    """
    edge = max(_MIN_EDGE, math.ceil(math.sqrt(len(log_weights)) / 3))
    if len(log_weights) < 4 * _EDGE_SPAN * edge:
        return jnp.array(False)
    alive, weights = jnp.isfinite(log_weights), relative_weights(log_weights)[1]
    outward = jax.lax.stop_gradient(jnp.where(alive, -log_q, -jnp.inf))
    outer = jax.lax.top_k(outward.astype(jnp.float32), _EDGE_SPAN * edge)[1]
    outermost, inside = weights[outer[:edge]].mean(), weights[outer[edge:]].mean()
    ratio_at_half = math.sqrt(_EDGE_SPAN) + 1  # of these two means, when k = 1/2
    return alive[outer[-1]] & (outermost > ratio_at_half * inside) & (outermost > weights.mean(where=alive))


def tempering_exponent(log_weights: Float[Array, "n"], fraction: Float[Array, ""] | float) -> Float[Array, ""]:
    """The largest beta <= 1 at which weights w^beta have an ESS of `fraction` of the draws that have any weight."""
    relative = log_weights - relative_weights(log_weights)[0]
    wanted = fraction * jnp.isfinite(log_weights).sum().astype(log_weights.dtype)

    def enough(log_beta: Array) -> Array:
        weights = jnp.exp(jnp.exp(log_beta) * relative)
        return weights.sum() ** 2 >= wanted * jnp.sum(weights**2)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        fine = enough(middle)
        return jnp.where(fine, middle, low), jnp.where(fine, high, middle)

    zero = jnp.zeros((), log_weights.dtype)
    low, _ = jax.lax.fori_loop(0, 14, bisect, (zero - 80, zero))
    return jnp.where(enough(zero), 1, jnp.exp(low))
