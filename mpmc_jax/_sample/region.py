"""The region that `sample` searches, from `position`, `scale`, `bounds` and `periodic`."""

import dataclasses
import math
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float

from .._base.modules import replace
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.reshape import student_t
from .._targets.bounds import Bounds
from .._targets.space import Layout, Space

_NU = 6.0  # heavy tails, since `scale` is only a guess


@dataclasses.dataclass(frozen=True)
class Region:
    """Where to look, in the user's coordinates."""

    position: Float[np.ndarray, "p"]  # flat, and strictly inside the bounds. Its dtype is that of the run
    scale: Float[np.ndarray, "p"]
    space: Space

    @classmethod
    def of(cls, position: Any, scale: Any, bounds: Any, periodic: Any) -> Self:
        layout, flat = Layout.of(position)
        start, widths = np.asarray(flat), layout.widths(scale)
        if not np.isfinite(start).all():
            raise ValueError(f"position must be finite; got {_first(~np.isfinite(start), layout, start)}")
        box = _make_bounds(layout, bounds, periodic, start)
        return cls(start if box is None else _inside(start, widths, box), widths, Space(layout, box))

    def opened_at(self, cut: Float[np.ndarray, "p"] | None) -> Self:
        """With the periodic coordinates opened at `cut`, if there is one."""
        if cut is None or self.space.bounds is None or np.array_equal(cut, self.space.bounds.cut):
            return self
        bounds = replace(self.space.bounds, cut=cut.astype(self.position.dtype))
        return dataclasses.replace(self, space=Space(self.space.layout, bounds))

    def mixture(self) -> StudentTMixture:
        """What covers it: `scale` around the position and, between two bounds, all of the interval."""
        centre, width = self.space.unconstrain(self.position.astype(float)), self.scale
        if self.space.bounds is None:
            return student_t(1, [centre], np.diag(width), _NU)
        (both, one, *_), slope = self.space.bounds.kinds(), np.exp(self.space.bounds.constrain(centre)[1])
        width = np.select([both, one], [np.minimum(width / slope, 1), np.minimum(np.log1p(width / slope), 5)], width)
        factors = [np.diag(width), np.diag(np.where(both, 1, width))]
        return student_t(1, [centre, np.where(both, 0, centre)], factors, _NU)


def _make_bounds(layout: Layout, bounds: Any, periodic: Any, start: np.ndarray) -> Bounds | None:
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, jax.Array | np.ndarray) and bounds.ndim:
        bounds = list(np.asarray(bounds))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or shaped like position; got {bounds!r:.80}"
        )
    lower = layout.spread(bounds[0], "the lower of bounds", -math.inf).astype(start.dtype)
    upper = layout.spread(bounds[1], "the upper of bounds", math.inf).astype(start.dtype)
    wraps = layout.spread(periodic, "periodic", 0)
    if not np.isin(wraps, (0, 1)).all():
        raise ValueError(f"periodic must be True or False for each coordinate; got {periodic!r:.80}")
    wraps = wraps.astype(bool)
    if (wrong := ~(lower < upper)).any():
        raise ValueError(f"bounds must have lower < upper; got {_first(wrong, layout, lower, upper)}")
    if (wrong := wraps & ~np.isfinite(upper - lower)).any():
        raise ValueError(f"a periodic coordinate needs finite bounds; got {_first(wrong, layout, lower, upper)}")
    if (wrong := (start < lower) | (start > upper)).any():
        i = wrong.argmax()
        raise ValueError(
            f"position must lie within bounds; got {_first(wrong, layout, start)}, outside [{lower[i]}, {upper[i]}]"
        )
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    cut = np.zeros_like(start)  # opposite the start
    cut[wraps] = ((start - lower)[wraps] / (upper - lower)[wraps] + 0.5) % 1
    return Bounds(lower, upper, wraps, cut)


def _inside(start: np.ndarray, scale: np.ndarray, box: Bounds) -> np.ndarray:
    """A start that lies on a bound moves a little way in."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    margin = np.where(box.periodic, 0, np.minimum(scale, upper - lower) / 10)
    return (start + margin * (start == lower) - margin * (start == upper)).astype(start.dtype)


def _first(wrong: np.ndarray, layout: Layout, *values: np.ndarray) -> str:
    i = int(wrong.argmax())
    return f"{' and '.join(str(value[i]) for value in values)} for {layout.names()[i]}"
