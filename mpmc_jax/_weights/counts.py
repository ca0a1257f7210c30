"""The number of real draws, which may be traced. The rows after them are padding, with a log weight of −inf.

Padding is left out of every estimate, whereas a real draw of zero density counts in N.
"""

from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Bool, Int

from .._base.arrays import AnyArray, Scalar, Vector, namespace

Count: TypeAlias = int | Int[AnyArray, ""]


def count_of(rows: Vector, num_draws: Count | None) -> Count:
    """A Python int unless it is JAX's, so that what follows from a known count is worked out before compiling."""
    if num_draws is None:
        return len(rows)
    return int(num_draws) if namespace(num_draws) is np else num_draws


def most_draws(rows: Vector, n: Count) -> int:
    """What static shapes must allow for."""
    return n if isinstance(n, int) else len(rows)


def as_float(n: Count, dtype: Any) -> Scalar:
    """An integer array would widen float32 in NumPy, and be refused under JAX's strict promotion."""
    return namespace(n).asarray(n, dtype)


def as_divisor(n: Count, dtype: Any) -> Scalar:
    """The N of a mean, which is then zero if there are no draws."""
    return as_float(namespace(n).maximum(n, 1), dtype)


def real_rows(length: int, num_draws: Int[AnyArray, "*stack"] | int) -> Bool[AnyArray, "*stack length"]:
    xp = namespace(num_draws)
    counts = xp.asarray(num_draws, np.int32)[..., None]
    return xp.arange(length, dtype=np.int32).reshape(*(1,) * (counts.ndim - 1), length) < counts
