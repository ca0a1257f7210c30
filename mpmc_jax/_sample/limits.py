"""`bounds` and `periodic` as people spell them, read into a `Space`."""

import contextlib
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import AnyArray, Vector, assigned, constant
from .._base.inputs import is_traced, warn
from .._base.modules import replace
from .._targets.bounds import Bounds
from .._targets.layout import Entries, Layout
from .._targets.space import Space
from .._weights.status import USE_FLOAT64

_TOLERATED_ROUNDING = 1e-3  # of an interval's width, and so of a uniform prior's evidence
_AMBIGUOUS = (
    "bounds={bounds!r:.80} could be (lower, upper) or a pair for each coordinate. It was read as {reading}. "
    "To say which you mean, pass a tuple of two lists, (lower, upper)"
)

Limits = Float[np.ndarray, "2 p"]  # the lower bounds and the upper


def read_space(layout: Layout, start: Vector, bounds: Any, periodic: Any) -> Space:
    """The space of a flat position. It holds NumPy arrays, but for those that depend on a traced `start` or bound.

    In the checks a traced entry is NaN, and so on neither side of anything.
    """
    start = start if is_traced(start) else np.asarray(start)
    known_start = np.full(start.shape, np.nan, start.dtype) if is_traced(start) else start
    exact = _read_bounds(layout, known_start, bounds)
    wraps = _read_periodic(layout, periodic)
    fixed = exact.known[0] == exact.known[1]
    with np.errstate(over="ignore"):
        known = exact.known.astype(start.dtype)
        limits = exact.values.astype(start.dtype)

    _check_order(layout, exact, known, fixed)
    _check_rounding(layout, exact.known, known)
    endless = wraps & np.isinf(known).any(0)
    if endless.any():
        raise ValueError(f"a periodic coordinate needs finite bounds; got {first_wrong(endless, layout, *known)}")
    _check_start(layout, known_start, known, fixed, bounds)

    space = Space(layout)
    if fixed.any():
        free = tuple(np.flatnonzero(~fixed).tolist())
        space = Space(layout, None, np.where(fixed, known[0], 0), free)
    if np.isinf(space.free_part(known)).all():
        return space
    lower, upper = space.free_part(limits)
    wraps = space.free_part(wraps)
    cut = _opposite(space.free_part(start), lower, upper, wraps)
    return replace(space, bounds=Bounds(lower, upper, wraps, cut))


def _opposite(start: Vector, lower: Vector, upper: Vector, wraps: Bool[np.ndarray, "p"]) -> Float[AnyArray, "p"]:
    """The fraction of each circle that lies opposite the start. It only places coordinates, so has no gradient."""
    cut = np.zeros(start.shape, start.dtype)
    if not wraps.any():
        return cut
    turns = (start[wraps] - lower[wraps]) / (upper[wraps] - lower[wraps])
    return assigned(cut, wraps, (constant(turns) + 0.5) % 1)


def _read_periodic(layout: Layout, periodic: Any) -> Bool[np.ndarray, "p"]:
    if is_traced(periodic):
        raise TypeError("periodic must be known when sample is traced, as Python or NumPy flags; got a traced value")
    flags = layout.spread(periodic, "periodic", 0)
    if not np.isin(flags, (0, 1)).all():
        raise ValueError(f"periodic must be True or False for each coordinate; got {periodic!r:.80}")
    return flags == 1


def _read_bounds(layout: Layout, start: Vector, bounds: Any) -> Entries:
    """From (lower, upper), SciPy's `Bounds`, or a (lower, upper) for each coordinate or each leaf."""
    if bounds is None:
        bounds = (None, None)
    elif hasattr(bounds, "lb"):
        bounds = (bounds.lb, bounds.ub)
    exact = Entries.read(lambda given: limits_by_shape(layout, given), bounds)
    if layout.size != 2:
        return exact
    if not exact.traced.any():
        return Entries.read(lambda given: _by_value(layout, start, given), bounds)
    if _is_pair_of_pairs(bounds) and not _is_usual(bounds):
        warn(_AMBIGUOUS.format(bounds=bounds, reading="(lower, upper), since some of it is traced"))
    return exact


def limits_by_shape(layout: Layout, bounds: Any) -> Limits:
    """Two items are (lower, upper), and anything else must be pairs."""
    items = _items(bounds)
    if isinstance(items, tuple | list) and len(items) == 2:
        lower = layout.spread(items[0], "the lower of bounds", -math.inf)
        upper = layout.spread(items[1], "the upper of bounds", math.inf)
        return np.stack([lower, upper])
    pairs = _as_pairs(layout, items)
    if pairs is None:
        raise ValueError(
            "bounds must be a pair (lower, upper), each a number or shaped like position, "
            f"or such a pair for each of the {layout.size} coordinates; got {bounds!r:.80}"
        )
    return pairs


def _by_value(layout: Layout, start: Vector, bounds: Any) -> Limits:
    """For two coordinates, a pair of pairs has two readings. Take the one that can hold the start."""
    sides = limits_by_shape(layout, bounds)
    pairs = _as_pairs(layout, _items(bounds))
    if pairs is None or np.array_equal(pairs, sides, equal_nan=True) or not (pairs[0] <= pairs[1]).all():
        return sides
    if _is_usual(bounds) and (sides[0] <= sides[1]).all() and (sides[0] < sides[1]).any():
        return sides
    if (_outside(start, pairs) & (pairs[0] != pairs[1])).any():
        return sides
    possible = (sides[0] < sides[1]).all() and not _outside(start, sides.astype(start.dtype)).any()
    chosen = sides if possible else pairs
    warn(_AMBIGUOUS.format(bounds=bounds, reading=f"lower = {chosen[0]}, upper = {chosen[1]}"))
    return chosen


def _items(bounds: Any) -> Any:
    """An array as the list of its rows."""
    is_table = isinstance(bounds, jax.Array | np.ndarray) and bounds.ndim > 0
    return list(np.asarray(bounds)) if is_table else bounds


def _is_usual(bounds: Any) -> bool:
    """Whether it is written as (lower, upper) mostly is, and as SciPy's pairs mostly are not."""
    return isinstance(bounds, tuple) and not any(isinstance(item, tuple) for item in bounds)


def _is_pair_of_pairs(bounds: Any) -> bool:
    def is_pair(item: Any) -> bool:
        return len(item) == 2 if isinstance(item, tuple | list) else getattr(item, "shape", ())[:1] == (2,)

    return is_pair(bounds) and all(map(is_pair, bounds))


def _as_pairs(layout: Layout, bounds: Any) -> Limits | None:
    with contextlib.suppress(TypeError, ValueError):
        if isinstance(bounds, tuple | list):
            table = np.array(bounds, object)
            if table.shape != (layout.size, 2):
                return None
            layout = Layout.vector(layout.size)
            items = [table.T.tolist()]
        else:
            items = [(None, None) if item is None else item for item in layout.treedef.flatten_up_to(bounds)]
        lower, upper = (layout.treedef.unflatten(side) for side in zip(*items, strict=True))
        return np.stack([layout.spread(lower, "bounds", -math.inf), layout.spread(upper, "bounds", math.inf)])
    return None


def _outside(start: Vector, limits: Limits) -> Bool[np.ndarray, "p"]:
    return (start < limits[0]) | (start > limits[1])


def _check_order(layout: Layout, exact: Entries, rounded: Limits, fixed: Bool[np.ndarray, "p"]) -> None:
    lower, upper = exact.known
    not_numbers = (np.isnan(exact.known) & ~exact.traced).any(0)
    wrongly_fixed = fixed & (fixed.all() | np.isinf(rounded[0]))
    wrong = (lower > upper) | not_numbers | wrongly_fixed
    if wrong.any():
        raise ValueError(
            f"bounds must have lower < upper; got {first_wrong(wrong, layout, lower, upper)}. "
            "Equal ones fix a coordinate, but one must be free"
        )


def _check_rounding(layout: Layout, exact: Limits, rounded: Limits) -> None:
    with np.errstate(invalid="ignore"):
        moved = np.fmax(*np.abs(rounded - exact))
        wrong = (moved > _TOLERATED_ROUNDING * (exact[1] - exact[0])) & (exact[0] < exact[1])
    if wrong.any():
        text = f"{rounded.dtype} cannot hold bounds of {first_wrong(wrong, layout, *exact)}. {USE_FLOAT64}"
        if (rounded[0] >= rounded[1])[wrong].any():
            raise ValueError(text)
        warn(text)


def _check_start(layout: Layout, start: Vector, limits: Limits, fixed: Bool[np.ndarray, "p"], bounds: Any) -> None:
    wrong = _outside(start, limits) & ~fixed
    if not wrong.any():
        return
    lower, upper = limits[:, wrong.argmax()]
    interval = f"[{lower}, {upper}]"
    if layout.size == 2 and isinstance(bounds, tuple | list):
        interval += ". The two items of bounds were read as (lower, upper)"
    raise ValueError(f"position must lie within bounds; got {first_wrong(wrong, layout, start)}, outside {interval}")


def first_wrong(wrong: Bool[np.ndarray, "p"], layout: Layout, *values: Vector) -> str:
    i = int(wrong.argmax())
    return f"{' and '.join(str(value[i]) for value in values)} for {layout.names()[i]}"
