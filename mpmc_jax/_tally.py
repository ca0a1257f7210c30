"""Weighted sums that merge stably in log space, and the diagnostics that follow from them."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

_TOTAL, _W_LOG_W, _W_LOG_Q, _SQUARE = range(4)


def relative_weights(log_weights: Float[Array, "n"]) -> tuple[Float[Array, ""], Float[Array, "n"]]:
    """The largest log weight, and the weights relative to it. With no positive weight they are all zero."""
    shift = jax.lax.stop_gradient(log_weights).max(initial=jnp.finfo(log_weights.dtype).min)
    return shift, jnp.exp(log_weights - shift)


class Tally(eqx.Module):
    """Sums over draws, with every weight divided by exp(shift).

    They lie in one vector, since on a CPU each small array costs a kernel to compile and to launch. Those that are
    proportional to w² lie together, from `_SQUARE` on.
    """

    shift: Float[Array, ""]
    _sums: Float[Array, "size"]
    _num_squares: int = eqx.field(static=True)
    _structure: tuple[Any, tuple] = eqx.field(static=True)  # the extras' tree and shapes

    @classmethod
    def of(
        cls,
        log_weights: Float[Array, "n"],
        log_q: Float[Array, "n"] | float = 0.0,
        squares: Float[Array, "D"] | None = None,
        linear: PyTree = None,
    ) -> Self:
        """`squares` and `linear` are further sums, taken with `relative_weights(log_weights)`."""
        shift, w = relative_weights(log_weights)
        row = np.arange(4)[:, None]
        log_w = jnp.where(w > 0, log_weights - shift, 0)[None]
        factor = jnp.where(row == _SQUARE, w[None], jnp.asarray(log_q, w.dtype).reshape(1, -1))
        factor = jnp.where(row == _TOTAL, 1, jnp.where(row == _W_LOG_W, log_w, factor))
        leaves, tree = jax.tree.flatten((squares, linear))
        sums = jnp.concatenate([jnp.sum(w[None] * factor, 1), *(leaf.ravel().astype(w.dtype) for leaf in leaves)])
        return cls(
            shift, sums, 1 if squares is None else 1 + len(squares), (tree, tuple(leaf.shape for leaf in leaves))
        )

    @property
    def extras(self) -> tuple[Float[Array, "D"] | None, PyTree]:
        """The `squares` and `linear` sums."""
        tree, shapes = self._structure
        leaves, end = [], _SQUARE + 1
        for shape in shapes:
            start, end = end, end + math.prod(shape)
            leaves.append(self._sums[start:end].reshape(shape))
        return tree.unflatten(leaves)

    @property
    def total(self) -> Float[Array, ""]:
        return self._sums[_TOTAL]

    @property
    def ess(self) -> Float[Array, ""]:
        return jnp.where(self.total > 0, self.total**2 / self._sums[_SQUARE], 0)

    @property
    def expected_log_proposal(self) -> Float[Array, ""]:
        return self._sums[_W_LOG_Q] / self.total

    def perplexity(self, n: int) -> Float[Array, ""]:
        """exp(H) / N, where H is the Shannon entropy of the normalised weights."""
        value = self.total / n * jnp.exp(-self._sums[_W_LOG_W] / self.total)
        return jnp.where(self.total > 0, jnp.minimum(value, 1), 0)

    def log_evidence(self, n: int) -> Float[Array, ""]:
        return self.shift + jnp.log(self.total / n)

    def log_evidence_se(self, n: int) -> Float[Array, ""]:
        """The delta method's error, and never less than the rounding of log Z itself."""
        variance = jnp.maximum(n / self.ess - 1, 0) / jnp.maximum(n - 1, 1)
        rounding = jnp.finfo(self.total.dtype).eps * (1 + jnp.abs(self.shift) / 2)
        return jnp.sqrt(variance + rounding**2)

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        """Kahan's summation: float32 would otherwise drift over the 10⁵ tiles of a large step."""
        shift = jnp.where(self.total > 0, jnp.maximum(self.shift, other.shift), other.shift)
        old, addend = self._sums_at(shift), other._sums_at(shift) + self._with(self.shift, error._sums)._sums_at(shift)
        new = old + addend
        return self._with(shift, new), self._with(error.shift, addend - (new - old))

    def across(self, axes: tuple[str, ...]) -> Self:
        shift = jax.lax.pmax(self.shift, axes)
        return self._with(shift, jax.lax.psum(self._sums_at(shift), axes))

    def _with(self, shift: Array, sums: Array) -> Self:
        return type(self)(shift, sums, self._num_squares, self._structure)

    def _sums_at(self, shift: Float[Array, ""]) -> Float[Array, "size"]:
        change = jnp.clip(self.shift - shift, -1e4, 0)
        ratio, slot = jnp.exp(change), np.arange(len(self._sums))
        squared = (slot >= _SQUARE) & (slot < _SQUARE + self._num_squares)
        return jnp.where(squared, ratio**2, ratio) * (self._sums + jnp.where(slot == _W_LOG_W, change * self.total, 0))
