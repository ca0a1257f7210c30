"""A count of the places where the log density was NaN or +inf."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import AnyArray, Points, Vector, namespace, stacked
from .._base.modules import Module
from .._base.reductions import count_and_first


class Faults(Module):
    """How often the log density was NaN or +inf, and one flat point of each kind (zero if there was none)."""

    counts: Int[AnyArray, "2"]
    points: Float[AnyArray, "2 p"]

    @classmethod
    def none(cls, p: int, dtype: Any) -> "Faults":
        return cls(np.zeros(2, np.int32), np.zeros((2, p), dtype))

    @classmethod
    def of(cls, u: Points, values: Vector, valid: Bool[AnyArray, "n"]) -> "Faults":
        xp = namespace(values)
        if xp is np and (values < np.inf).all():
            return cls.none(u.shape[1], u.dtype)
        found = valid[None] & stacked((xp.isnan(values), values == np.inf))
        counts, rows = count_and_first(found)
        return cls(counts, xp.where(counts[:, None] > 0, u.T[:, rows].T, 0))

    def __add__(self, other: Self) -> Self:
        xp = namespace(self.counts, other.counts)
        room = xp.iinfo(np.int32).max - self.counts
        points = xp.where(self.counts[:, None] > 0, self.points, other.points)
        return type(self)(self.counts + xp.minimum(other.counts, room), points)

    def absorb(self, error: Self, other: Self) -> tuple[Self, Self]:
        return self + other, error

    def across(self, axes: tuple[str, ...]) -> Self:
        device = jax.lax.axis_index(axes)
        reporter = jax.lax.pmin(jnp.where(self.counts > 0, device, jnp.iinfo(jnp.int32).max), axes)
        return type(self)(*jax.lax.psum((self.counts, jnp.where((reporter == device)[:, None], self.points, 0)), axes))
