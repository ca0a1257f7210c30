"""Weighted sums that merge stably in log space, and the diagnostics that follow from them."""

import math
import operator
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._base.arrays import Scalar, Vector, constant, namespace, stacked
from .._base.modules import Module, replace
from .counts import Count, as_divisor, as_float

_TOTAL, _W_LOG_W, _W_LOG_Q, _SQUARE = range(4)
_LARGE = 1024  # numbers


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
    proportional to w² lie together, from `_SQUARE` on. A large array is not worth copying, and stays apart.
    """

    shift: Scalar
    _sums: Float[Array, "size"]
    _large: tuple[Array, ...]
    _num_squares: int = eqx.field(static=True)
    _structure: tuple[Any, tuple] = eqx.field(static=True)  # the extras' tree and shapes, with None for a large one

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
        w_log_w = w * xp.where(w > 0, log_weights - shift, 0)
        terms = w, w_log_w, w * xp.asarray(log_q, w.dtype), w * w
        return cls._packed(shift, stacked(terms).sum(1), squares, linear)

    @classmethod
    def _packed(cls, shift: Scalar, own: Float[Array, "4"], squares: Float[Array, "D"] | None, linear: PyTree) -> Self:
        leaves, tree = jax.tree.flatten((squares, linear))
        shapes = tuple(None if leaf.size > _LARGE and leaf is not squares else leaf.shape for leaf in leaves)
        small = [
            leaf.ravel().astype(own.dtype) for leaf, shape in zip(leaves, shapes, strict=True) if shape is not None
        ]
        large = tuple(leaf.astype(own.dtype) for leaf, shape in zip(leaves, shapes, strict=True) if shape is None)
        num_squares = 1 if squares is None else 1 + len(squares)
        return cls(shift, namespace(own).concatenate([own, *small]), large, num_squares, (tree, shapes))

    def with_extras(self, squares: Float[Array, "D"] | None, linear: PyTree) -> Self:
        return self._packed(self.shift, self._sums[: _SQUARE + 1], squares, linear)

    @property
    def extras(self) -> tuple[Float[Array, "D"] | None, PyTree]:
        """The `squares` and `linear` sums."""
        tree, shapes = self._structure
        leaves, large = [], iter(self._large)
        start = _SQUARE + 1
        for shape in shapes:
            if shape is None:
                leaves.append(next(large))
                continue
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
        """In float32, Kahan's summation, since it would otherwise drift over the 10⁵ tiles of a large step."""
        xp = namespace(self.total)
        shift = xp.where(self.total > 0, xp.maximum(self.shift, other.shift), other.shift)
        old = self._sums_at(shift)
        if self.shift.dtype.itemsize > 4:
            return self._with(shift, jax.tree.map(operator.add, old, other._sums_at(shift))), error
        lost = replace(error, shift=self.shift)._sums_at(shift)
        addend = jax.tree.map(operator.add, other._sums_at(shift), lost)
        new = jax.tree.map(operator.add, old, addend)
        rounding = jax.tree.map(lambda addend, new, old: addend - (new - old), addend, new, old)
        return self._with(shift, new), self._with(error.shift, rounding)

    def across(self, axes: tuple[str, ...]) -> Self:
        shift = jax.lax.pmax(self.shift, axes)
        return self._with(shift, jax.lax.psum(self._sums_at(shift), axes))

    def _mean_weight(self, n: Count) -> Scalar:
        return self.total / as_divisor(n, self.total.dtype)

    def _with(self, shift: Array, sums: tuple[Array, ...]) -> Self:
        return replace(self, shift=shift, _sums=sums[0], _large=sums[1:])

    def _sums_at(self, shift: Scalar) -> tuple[Array, ...]:
        """The vector, and then the large arrays."""
        xp = namespace(shift)
        change = xp.clip(self.shift - shift, -1e4, 0)
        ratio = xp.exp(change)
        slot = np.arange(len(self._sums))
        squared = (slot >= _SQUARE) & (slot < _SQUARE + self._num_squares)
        sums = xp.where(squared, ratio**2, ratio) * (self._sums + xp.where(slot == _W_LOG_W, change * self.total, 0))
        return sums, *(ratio * array for array in self._large)
