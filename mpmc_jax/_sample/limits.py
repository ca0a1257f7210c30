"""`bounds` and `periodic` as people spell them, read into a `Space`."""

import contextlib
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool

from .._base.arrays import Vector
from .._base.inputs import warn
from .._base.modules import replace
from .._targets.bounds import Bounds
from .._targets.layout import Layout
from .._targets.space import Space
from .._weights.status import USE_FLOAT64

_TOLERATED_ROUNDING = 1e-3  # of an interval's width, and so of a uniform prior's evidence

Limits = tuple[Vector, Vector]


def read_space(layout: Layout, start: Vector, bounds: Any, periodic: Any) -> Space:
    exact = _read_bounds(layout, start, bounds)
    with np.errstate(over="ignore"):
        lower, upper = (bound.astype(start.dtype) for bound in exact)
    wraps, fixed = layout.spread(periodic, "periodic", 0), exact[0] == exact[1]
    if not np.isin(wraps, (0, 1)).all():
        raise ValueError(f"periodic must be True or False for each coordinate; got {periodic!r:.80}")
    if (wrong := ~(exact[0] <= exact[1]) | (fixed & (fixed.all() | np.isinf(lower)))).any():
        raise ValueError(
            f"bounds must have lower < upper; got {first_wrong(wrong, layout, *exact)}. "
            "Equal ones fix a coordinate, but one must be free"
        )
    _check_rounding(layout, exact, lower, upper)
    if (wrong := (wraps == 1) & (np.isinf(lower) | np.isinf(upper))).any():
        raise ValueError(f"a periodic coordinate needs finite bounds; got {first_wrong(wrong, layout, lower, upper)}")
    if (wrong := ((start < lower) | (start > upper)) & ~fixed).any():
        interval = f"[{lower[wrong][0]}, {upper[wrong][0]}]"
        if layout.size == 2 and isinstance(bounds, tuple | list):
            interval += ". The two items of bounds were read as (lower, upper)"
        raise ValueError(
            f"position must lie within bounds; got {first_wrong(wrong, layout, start)}, outside {interval}"
        )
    free = tuple(np.flatnonzero(~fixed).tolist())
    space = Space(layout, None, np.where(fixed, lower, 0), free) if fixed.any() else Space(layout)
    start, lower, upper, wraps = map(space.free_part, (start, lower, upper, wraps == 1))
    if np.isinf(lower).all() and np.isinf(upper).all():
        return space
    cut = np.zeros_like(start)  # opposite the start
    cut[wraps] = ((start[wraps] - lower[wraps]) / (upper[wraps] - lower[wraps]) + 0.5) % 1
    return replace(space, bounds=Bounds(lower, upper, wraps, cut))


def _read_bounds(layout: Layout, start: Vector, bounds: Any) -> Limits:
    """From (lower, upper), SciPy's `Bounds`, or a (lower, upper) for each coordinate or each leaf."""
    bounds = (None, None) if bounds is None else (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    spelling = list(np.asarray(bounds)) if isinstance(bounds, jax.Array | np.ndarray) and bounds.ndim else bounds
    pairs = _as_pairs(layout, spelling)
    if not isinstance(spelling, tuple | list) or len(spelling) != 2:
        if pairs is None:
            raise ValueError(
                "bounds must be a pair (lower, upper), each a number or shaped like position, "
                f"or such a pair for each of the {layout.size} coordinates; got {bounds!r:.80}"
            )
        return pairs
    ours = (
        layout.spread(spelling[0], "the lower of bounds", -math.inf),
        layout.spread(spelling[1], "the upper of bounds", math.inf),
    )
    usual = isinstance(bounds, tuple) and not any(isinstance(item, tuple) for item in bounds)
    if pairs is None or np.array_equal(pairs, ours) or not (pairs[0] <= pairs[1]).all():
        return ours

    if usual and (ours[0] <= ours[1]).all() and (ours[0] < ours[1]).any():
        return ours
    inside = ((pairs[0] <= start) & (start <= pairs[1])) | (pairs[0] == pairs[1])
    if not inside.all():
        return ours
    lower, upper = (limit.astype(start.dtype) for limit in ours)
    possible = ((ours[0] < ours[1]) & (lower <= start) & (start <= upper)).all()
    lower, upper = read = ours if possible else pairs
    warn(
        f"bounds={bounds!r:.80} could be (lower, upper) or a pair for each coordinate. It was read as lower = {lower}, "
        f"upper = {upper}. To say which you mean, pass a tuple of two lists, (lower, upper)"
    )
    return read


def _as_pairs(layout: Layout, bounds: Any) -> Limits | None:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(bounds, tuple | list):
            if (table := np.array(bounds, object)).shape != (layout.size, 2):
                return None
            layout, items = Layout.of(np.zeros(layout.size))[0], [table.T.tolist()]
        else:
            items = [(None, None) if item is None else item for item in layout.treedef.flatten_up_to(bounds)]
        lower, upper = (layout.treedef.unflatten(side) for side in zip(*items, strict=True))
        return layout.spread(lower, "bounds", -math.inf), layout.spread(upper, "bounds", math.inf)
    return None


def _check_rounding(layout: Layout, exact: Limits, lower: Vector, upper: Vector) -> None:
    with np.errstate(invalid="ignore"):
        moved = np.fmax(np.abs(lower - exact[0]), np.abs(upper - exact[1]))
        wrong = (moved > _TOLERATED_ROUNDING * (exact[1] - exact[0])) & (exact[0] < exact[1])
    if wrong.any():
        text = f"{lower.dtype} cannot hold bounds of {first_wrong(wrong, layout, *exact)}. {USE_FLOAT64}"
        if (lower >= upper)[wrong].any():
            raise ValueError(text)
        warn(text)


def first_wrong(wrong: Bool[np.ndarray, "p"], layout: Layout, *values: Vector) -> str:
    i = int(wrong.argmax())
    return f"{' and '.join(str(value[i]) for value in values)} for {layout.names()[i]}"
