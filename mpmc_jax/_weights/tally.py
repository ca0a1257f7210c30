"""Weighted sums that merge stably in log space, and the diagnostics that follow from them."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import Scalar, Vector, constant, namespace
from .._base.modules import Module, replace
from .counts import Count, as_divisor, as_float

_TOTAL, _W_LOG_W, _W_LOG_Q, _SQUARE = range(4)


def relative_weights(log_weights: Vector) -> tuple[Scalar, Vector]:
    """The largest log weight, and the weights relative to it. With no positive weight they are all zero."""
    shift = constant(log_weights).max(initial=np.finfo(log_weights.dtype).min)
    return shift, namespace(log_weights).exp(log_weights - shift)


def evidence_variance(ess: Scalar, n: Count) -> Scalar:
    """The variance of log Z from independent draws, by the delta method: (N / ESS − 1) / (N − 1)."""
    excess = as_float(n, ess.dtype) / ess - 1
    return namespace(ess, n).maximum(excess, 0) / as_divisor(n - 1, ess.dtype)


class Tally(Module):
    """Sums over draws, with every weight divided by exp(shift).

    They lie in one vector, since on a CPU each small array costs a kernel to compile and to launch. Those that are
    proportional to w² lie together, from `_SQUARE` on.
    """

    shift: Scalar
    _sums: Float[Array, "size"]
    _num_squares: int = eqx.field(static=True)
    _structure: tuple[Any, tuple] = eqx.field(static=True)  # the extras' tree and shapes

    @classmethod
    def of(
        cls,
        log_weights: Vector,
        log_q: Vector | float = 0.0,
        squares: Float[Array, "D"] | None = None,
        linear: PyTree = None,
    ) -> Self:
        """`squares` and `linear` are further sums, taken with `relative_weights(log_weights)`."""
        xp = namespace(log_weights)
        shift, w = relative_weights(log_weights)
        row = np.arange(4)[:, None]
        log_w = xp.where(w > 0, log_weights - shift, 0)[None]
        factor = xp.where(row == _SQUARE, w[None], xp.asarray(log_q, w.dtype).reshape(1, -1))
        factor = xp.where(row == _TOTAL, 1, xp.where(row == _W_LOG_W, log_w, factor))
        leaves, tree = jax.tree.flatten((squares, linear))
        extras = [leaf.ravel().astype(w.dtype) for leaf in leaves]
        sums = xp.concatenate([xp.sum(w[None] * factor, 1), *extras])
        shapes = tuple(leaf.shape for leaf in leaves)
        num_squares = 1 if squares is None else 1 + len(squares)
        return cls(shift, sums, num_squares, (tree, shapes))

    @property
    def extras(self) -> tuple[Float[Array, "D"] | None, PyTree]:
        """The `squares` and `linear` sums."""
        tree, shapes = self._structure
        leaves = []
        start = _SQUARE + 1
        for shape in shapes:
            end = start + math.prod(shape)
            leaves.append(self._sums[start:end].reshape(shape))
            start = end
        return tree.unflatten(leaves)

    @property
    def total(self) -> Scalar:
        return self._sums[_TOTAL]

    @property
    def ess(self) -> Scalar:
        return namespace(self.total).where(self.total > 0, self.total**2 / self._sums[_SQUARE], 0)

    @property
    def expected_log_proposal(self) -> Scalar:
        return self._sums[_W_LOG_Q] / self.total

    def perplexity(self, n: Count) -> Scalar:
        """exp(H) / N, where H is the Shannon entropy of the normalised weights."""
        xp = namespace(self.total, n)
        value = self._mean_weight(n) * xp.exp(-self._sums[_W_LOG_W] / self.total)
        return xp.where(self.total > 0, xp.minimum(value, 1), 0)

    def log_evidence(self, n: Count) -> Scalar:
        return self.shift + namespace(self.total, n).log(self._mean_weight(n))

    def log_evidence_se(self, n: Count, noise: Scalar | None = None) -> Scalar:
        """The delta method's error, unless the `noise` is known otherwise. Never less than the rounding of log Z."""
        xp = namespace(self.total, n)
        variance = evidence_variance(self.ess, n)
        variance = variance if noise is None else xp.where(self.total > 0, noise**2, variance)
        variance = xp.where(n > 1, variance, np.inf)  # one draw says nothing of the spread
        rounding = np.finfo(self.total.dtype).eps * (1 + xp.abs(self.shift) / 2)
        return xp.sqrt(variance + rounding**2)

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        """Kahan's summation: float32 would otherwise drift over the 10⁵ tiles of a large step."""
        xp = namespace(self.total)
        shift = xp.where(self.total > 0, xp.maximum(self.shift, other.shift), other.shift)
        old = self._sums_at(shift)
        lost = self._with(self.shift, error._sums)._sums_at(shift)
        addend = other._sums_at(shift) + lost
        new = old + addend
        return self._with(shift, new), self._with(error.shift, addend - (new - old))

    def across(self, axes: tuple[str, ...]) -> Self:
        shift = jax.lax.pmax(self.shift, axes)
        return self._with(shift, jax.lax.psum(self._sums_at(shift), axes))

    def _mean_weight(self, n: Count) -> Scalar:
        return self.total / as_divisor(n, self.total.dtype)

    def _with(self, shift: Array, sums: Array) -> Self:
        return replace(self, shift=shift, _sums=sums)

    def _sums_at(self, shift: Scalar) -> Float[Array, "size"]:
        xp = namespace(shift)
        change = xp.clip(self.shift - shift, -1e4, 0)
        ratio = xp.exp(change)
        slot = np.arange(len(self._sums))
        squared = (slot >= _SQUARE) & (slot < _SQUARE + self._num_squares)
        return xp.where(squared, ratio**2, ratio) * (self._sums + xp.where(slot == _W_LOG_W, change * self.total, 0))
