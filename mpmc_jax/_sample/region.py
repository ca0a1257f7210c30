"""The region that `sample` searches, from `position`, `scale`, `bounds` and `periodic`."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from .._base.modules import replace
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.reshape import student_t
from .._targets.bounds import Bounds
from .._targets.layout import Layout
from .._targets.space import Space
from .limits import first_wrong, read_space

MAX_DIM = 4000  # the draws for the default ESS then take about 3 GiB
_NU = 6.0  # heavy tails, since `scale` is only a guess


@dataclasses.dataclass(frozen=True)
class Region:
    """Where to look, in those of the user's coordinates that are free."""

    position: Float[np.ndarray, "p"]  # flat, and strictly inside the bounds. Its dtype is that of the run
    scale: Float[np.ndarray, "p"]
    space: Space

    @classmethod
    def of(cls, position: Any, scale: Any, bounds: Any, periodic: Any) -> Self:
        layout, flat = Layout.of(position)
        if layout.size > MAX_DIM:
            raise ValueError(
                f"position has {layout.size:,} dimensions, and sample takes at most {MAX_DIM:,}. Use NUTS or, for "
                "weakly correlated coordinates, run with a DiagonalGaussianMixture"
            )
        start, widths = np.asarray(flat), layout.widths(scale)
        if not np.isfinite(start).all():
            raise ValueError(f"position must be finite; got {first_wrong(~np.isfinite(start), layout, start)}")
        space = read_space(layout, start, bounds, periodic)
        start, widths = space.free_part(start), space.free_part(widths)
        return cls(start if space.bounds is None else _inside(start, widths, space.bounds), widths, space)

    def opened_at(self, cut: Float[np.ndarray, "p"] | None) -> Self:
        """With the periodic coordinates opened at `cut`, if there is one."""
        if cut is None or self.space.bounds is None or np.array_equal(cut, self.space.bounds.cut):
            return self
        bounds = replace(self.space.bounds, cut=cut.astype(self.position.dtype))
        return dataclasses.replace(self, space=replace(self.space, bounds=bounds))

    def mixture(self) -> StudentTMixture:
        """What covers it: `scale` around the position and, between two bounds, all of the interval."""
        if (bounds := self.space.bounds) is None:
            return student_t(1, [self.position], np.diag(self.scale), _NU)
        centre, (both, one, *_) = bounds.unconstrain(self.position.astype(float)), bounds.kinds()
        relative = self.scale / np.exp(bounds.constrain(centre)[1])
        width = np.where(both, np.minimum(relative, 1), np.where(one, np.minimum(np.log1p(relative), 5), self.scale))
        factors = [np.diag(width), np.diag(np.where(both, 1, width))]
        return student_t(1, [centre, np.where(both, 0, centre)], factors, _NU)

    def centre_and_width(self) -> tuple[Float[np.ndarray, "p"], Float[np.ndarray, "p"]]:
        """In unconstrained coordinates."""
        area = self.mixture()
        return np.asarray(area.mu[0]), np.array(area.chol[0].diagonal())


def _inside(start: np.ndarray, scale: np.ndarray, box: Bounds) -> np.ndarray:
    """A start that lies on a bound moves a little way in."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    margin = np.where(box.periodic, 0, np.minimum(scale, upper - lower) / 10)
    return (start + margin * (start == lower) - margin * (start == upper)).astype(start.dtype)
