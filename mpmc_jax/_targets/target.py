"""The one way to evaluate a target: at rows of flat unconstrained points, in NumPy or under a trace."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import AnyArray, Count, Flag, Mask, Points, Vector, matmul, namespace
from .._weights.status import CLIFF
from .faults import Faults


class Evaluation(NamedTuple):
    log_target: Vector  # −inf for NaN and +inf, and at any point that was not valid
    aux: PyTree
    faults: Faults
    infinite: Mask  # where it was +inf


class Target:
    """A subclass gives `evaluate` and, if it `has_gradient`, `differentiate`. Either may skip unwanted rows."""

    dim: int
    dtype: Any  # of the target's own arithmetic
    has_gradient: bool

    def evaluate(self, u: Points, wanted: Mask) -> tuple[Vector, PyTree]:
        """The log density as the function gave it, and what it records for each draw."""
        raise NotImplementedError

    def differentiate(self, u: Points, wanted: Mask) -> tuple[Vector, Points]:
        raise NotImplementedError

    @property
    def precision(self) -> np.finfo:
        return np.finfo(self.dtype)

    @property
    def gradient_cost(self) -> int:
        """In evaluations."""
        return 1 if self.has_gradient else self.dim + 1

    def __call__(self, u: Points, valid: Mask) -> Evaluation:
        """For draws, whose faults and derived quantities are kept."""
        values, aux = self.evaluate(u, valid)
        return Evaluation(_finite(values, valid), aux, Faults.of(u, values, valid), valid & (values == np.inf))

    def values(self, u: Points, wanted: Any = True, keep_failures: bool = False) -> Vector:
        """The log density: −inf where it is not wanted or not finite. With `keep_failures`, NaN for NaN and +inf."""
        u, wanted = _ordinary(u, wanted)
        values = self._values(u, wanted)
        if keep_failures:
            return namespace(values).where(wanted & ~(values < np.inf), np.nan, _finite(values, wanted))
        return _finite(values, wanted)

    def _values(self, u: Points, wanted: Mask) -> Vector:
        return self.evaluate(u, wanted)[0]

    def slopes(self, u: Points, axes: Float[AnyArray, "*p p"], wanted: Any = True) -> tuple[Vector, Points]:
        """Values, and derivatives along the columns of `axes`, or of the diagonal matrix that a vector stands for.

        A derivative that is not finite, as on a kink, counts as zero.
        """
        xp = namespace(u)
        if not self.has_gradient:
            return self._differences(u, xp.diag(axes) if axes.ndim == 1 else axes, wanted)
        u, wanted = _ordinary(u, wanted)
        value, gradient = self.differentiate(u, wanted)
        gradient = xp.where(xp.isfinite(gradient), gradient, 0)
        slope = gradient * axes[None] if axes.ndim == 1 else matmul(gradient, axes)
        return _finite(value, wanted), xp.where(xp.isfinite(slope), slope, 0)

    def cost_of_slopes(self, values: Vector, wanted: Mask) -> Count:
        """The evaluations that gave these values with their slopes. No difference is taken outside the support."""
        alive = namespace(values).isfinite(values)
        return wanted.sum(dtype=np.int32) + (self.gradient_cost - 1) * alive.sum(dtype=np.int32)

    def _differences(self, u: Points, axes: Float[AnyArray, "p p"], wanted: Any) -> tuple[Vector, Points]:
        xp = namespace(u)
        n, p = u.shape
        value = self.values(u, wanted)
        # The step balances curvature against the rounding of the value and of the point.
        coarseness = (xp.abs(u) / xp.abs(axes).max(1)[None]).max(1)
        step = xp.minimum(4 * xp.sqrt(self.precision.eps * (1 + xp.abs(value) + coarseness)), 1)
        nearby = u[:, None] + step[:, None, None] * axes.T[None]
        moved = self.values(nearby.reshape(n * p, p), xp.repeat(xp.isfinite(value), p)).reshape(n, p)
        slope = (without_floor(moved, value[:, None]) - value[:, None]) / step[:, None]
        return value, xp.where(xp.isfinite(slope), slope, 0)


class Surrogate(Target):
    """A function of NumPy points that is to be searched as a target is, such as a variational bound."""

    def __init__(self, fn: Callable[[Points, Mask], tuple], dim: int, dtype: Any, has_gradient: bool):
        self._fn = fn
        self.dim = dim
        self.dtype = dtype
        self.has_gradient = has_gradient

    def evaluate(self, u: Points, wanted: Mask) -> tuple[Vector, PyTree]:
        return self._fn(u, wanted)[0], None

    def differentiate(self, u: Points, wanted: Mask) -> tuple[Vector, Points]:
        return self._fn(u, wanted)


def without_floor(values: AnyArray, nearby: AnyArray) -> AnyArray:
    """−inf in place of a finite floor, which shows as a fall out of all proportion to the value nearby."""
    return namespace(values).where(values < nearby - CLIFF - 1e3 * abs(nearby), -np.inf, values)


def _ordinary(u: Points, wanted: Any) -> tuple[Points, Mask]:
    """With zeros for the points that are skipped, since NaN can hang a loop in the user's code."""
    xp = namespace(u)
    # Compiled code holds the points as columns, and would otherwise turn them round for this alone.
    wanted = wanted & xp.isfinite(u.T).all(0)
    return xp.where(wanted[None], u.T, 0).T, wanted


def _finite(values: Vector, wanted: Mask) -> Vector:
    xp = namespace(values)
    return xp.where(wanted & xp.isfinite(values), values, -np.inf)


class Allowance(NamedTuple):
    """The evaluations that a procedure may make and, on the host, whether there is still time for so many more."""

    evaluations: Any = math.inf
    in_time: Callable[[int], Flag] | None = None

    def covers(self, spent: Count, more: Count) -> Flag:
        by_count = namespace(spent, more, self.evaluations).asarray(spent + more <= self.evaluations)
        return by_count if self.in_time is None else by_count & self.in_time(more)

    def after(self, spent: Count) -> "Allowance":
        return self._replace(evaluations=self.evaluations - spent)
