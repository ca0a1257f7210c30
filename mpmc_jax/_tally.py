"""Weighted sums that merge stably in log space, and the diagnostics that follow from them."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree


def relative_weights(log_weights: Float[Array, "n"]) -> tuple[Float[Array, ""], Float[Array, "n"]]:
    """The largest log weight, and the weights relative to it. With no positive weight they are all zero."""
    shift = jax.lax.stop_gradient(jnp.maximum(log_weights.max(), jnp.finfo(log_weights.dtype).min))
    return shift, jnp.exp(log_weights - shift)


class Tally(eqx.Module):
    """Sums over draws, with every weight divided by exp(shift)."""

    shift: Float[Array, ""]
    total: Float[Array, ""]  # of w
    total_square: Float[Array, ""]  # of w²
    total_w_log_w: Float[Array, ""]
    linear: PyTree = None  # any other sums that are proportional to w
    quadratic: PyTree = None  # and to w²

    @classmethod
    def of(cls, log_weights: Float[Array, "n"], linear: PyTree = None, quadratic: PyTree = None) -> Self:
        """`linear` and `quadratic` must have been summed with `relative_weights(log_weights)`."""
        shift, w = relative_weights(log_weights)
        w_log_w = w * jnp.where(w > 0, log_weights - shift, 0)
        return cls(shift, w.sum(), jnp.sum(w * w), w_log_w.sum(), linear, quadratic)

    @property
    def ess(self) -> Float[Array, ""]:
        return jnp.where(self.total > 0, self.total**2 / self.total_square, 0)

    def perplexity(self, n: int) -> Float[Array, ""]:
        """exp(H) / N, where H is the Shannon entropy of the normalised weights."""
        value = self.total / n * jnp.exp(-self.total_w_log_w / self.total)
        return jnp.where(self.total > 0, jnp.minimum(value, 1), 0)

    def log_evidence(self, n: int) -> Float[Array, ""]:
        return self.shift + jnp.log(self.total / n)

    def log_evidence_se(self, n: int) -> Float[Array, ""]:
        """The delta method's error, and never less than the rounding of log Z itself."""
        variance = jnp.maximum(n / self.ess - 1, 0) / max(n - 1, 1)
        rounding = jnp.finfo(self.total.dtype).eps * (1 + jnp.abs(self.shift) / 2)
        return jnp.sqrt(variance + rounding**2)

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        """Kahan's summation: float32 would otherwise drift over the 10⁵ tiles of a large step."""
        shift = jnp.where(self.total > 0, jnp.maximum(self.shift, other.shift), other.shift)
        old = self._sums_at(shift)
        addend = jax.tree.map(jnp.add, other._sums_at(shift), error._sums_at(shift))
        new = jax.tree.map(jnp.add, old, addend)
        owed = jax.tree.map(lambda a, b, c: b - (c - a), old, addend, new)
        return type(self)(shift, *new), type(self)(shift, *owed)

    def across(self, axes: tuple[str, ...]) -> Self:
        shift = jax.lax.pmax(jax.lax.stop_gradient(self.shift), axes)
        return type(self)(shift, *jax.lax.psum(self._sums_at(shift), axes))

    def _sums_at(self, shift: Float[Array, ""]) -> tuple:
        change = jnp.clip(self.shift - shift, -1e4, 0)
        ratio = jnp.exp(change)
        return (
            ratio * self.total,
            ratio**2 * self.total_square,
            ratio * (self.total_w_log_w + change * self.total),
            jax.tree.map(lambda leaf: ratio * leaf, self.linear),
            jax.tree.map(lambda leaf: ratio**2 * leaf, self.quadratic),
        )
