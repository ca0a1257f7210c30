"""Laplace's approximation at points that are not modes: Gaussian patches that tile a ridge (after Bornkamp 2011)."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Points, Vector
from .._base.factors import triangular
from .hessian import differences
from .modes import Modes
from .target import Target, without_floor

_WIDEST = 8.0  # times the guide's width, where the density is flat
_RESIZINGS = 3
_FARTHEST = 4.0  # sds, that the centre may move along each axis
_STRIDES = (1.0, -1.0, 1.7, -1.7)  # sds along a ridge, to the next patch


class Patch(NamedTuple):
    centre: Float[np.ndarray, "p"]
    height: float
    axes: Float[np.ndarray, "p p"]  # as columns, one sd long. The first runs along the ridge

    def as_mode(self) -> Modes:
        return Modes(self.centre[None], np.array([self.height]), triangular(self.axes)[None], np.zeros(1, np.int32))


def cost_of_patch(target: Target) -> int:
    """In evaluations, at most, with the steps onward from it."""
    return (target.dim + 1 + len(_STRIDES)) * target.gradient_cost + _RESIZINGS * 2 * target.dim + 1 + len(_STRIDES)


def patch_at(target: Target, point: Float[np.ndarray, "p"], guide: Float[np.ndarray, "p p"]) -> Patch | None:
    """The columns of the guide are axes of roughly the right length. None at the edge of the support."""
    found = differences(target, point, guide, (10 * target.precision.eps**0.25,))
    if not np.isfinite(np.append(found.moved_values, found.value)).all():
        return None
    (hessian,) = found.hessians
    curvatures, turn = np.linalg.eigh((hessian + hessian.T) / 2)
    order = np.argsort(np.abs(curvatures))
    curvatures = curvatures[order]
    turn = turn[:, order]
    widths = np.minimum(np.abs(curvatures) ** -0.5, _WIDEST)
    axes = guide @ turn * widths

    # Across the ridge, Newton's step leads to its crest. Along it, the point stays where it is.
    across = (curvatures * widths**2 > 0.99) & (np.arange(len(point)) > 0)
    moves = found.slope @ turn * widths * across
    crest = point + axes @ np.where(np.abs(moves) < _FARTHEST, moves, 0)
    (top,) = target.values(crest[None])
    return _resized(target, Patch(crest, top, axes) if top > found.value else Patch(point, found.value, axes))


def _resized(target: Target, patch: Patch) -> Patch:
    """With axes along which the log density falls by about 1/2.

    A straight axis leaves a curved ridge, and then the density falls as the fourth power of the distance.
    """
    centre, height, axes = patch
    doubtful = np.ones(len(centre), bool)
    for _ in range(_RESIZINGS):
        ends = target.values(centre + np.vstack([axes.T, -axes.T]), np.tile(doubtful, 2))
        drops = height - without_floor(ends, height).reshape(2, -1).mean(0)
        doubtful &= (drops > 0.75) | (drops < 0.3)
        axes = axes * np.where(doubtful, (0.5 / np.clip(drops, 0.05, 1e4)) ** 0.25, 1)
    return Patch(centre, height, axes)


def onward(target: Target, patch: Patch) -> tuple[Points, Vector]:
    """Points on the ridge's crest to either side, and their heights, by a predictor and a corrector."""
    predicted = patch.centre + np.outer(_STRIDES, patch.axes[:, 0])
    heights, slopes = target.slopes(predicted, patch.axes)
    corrected = predicted + np.nan_to_num(slopes[:, 1:]) @ patch.axes[:, 1:].T
    corrected_heights = target.values(corrected)
    is_higher = corrected_heights > heights
    return np.where(is_higher[:, None], corrected, predicted), np.where(is_higher, corrected_heights, heights)
