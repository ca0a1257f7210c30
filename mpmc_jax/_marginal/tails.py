"""Whether a group's integral diverges."""

import numpy as np
from jaxtyping import Bool

from .._weights.status import CLIFF
from .affine import Affine
from .chunk import Chunk, Groups

_RADII = 4.0 ** np.arange(2, 10)  # sds
_LEVEL = 0.05  # nats: the least that the mass must fall from one radius to the next


def diverges(chunk: Chunk, groups: Groups, frame: Affine) -> Bool[np.ndarray, "groups"]:
    """Whether, along some ray from the main mode, the mass at each radius has stopped falling at the farthest two.

    The mass is the density times the radius along an axis, where it may lie on a ridge, and times its p-th power
    along a ray of no special direction. Towards a bound, tails are exponential, and the density alone must fall.
    """
    p = frame.dim
    lengths = np.linalg.norm(frame.axes, axis=2)
    along_axes = [np.eye(p) * lengths[:, None]]
    anywhere = []
    if p > 1:
        left, singular, _ = np.linalg.svd(frame.axes)
        along_axes.append(left[:, :, :1] * singular[:, None, :1])
        anywhere.append(frame.axes @ chunk.rng.normal(size=(p, p)))
    rays = np.concatenate([*along_axes, *anywhere], 2)
    powers = np.where(np.arange(rays.shape[2]) <= p, 1, p)
    offsets = np.concatenate([rays, -rays], 2)[..., None] * _RADII
    offsets = np.concatenate([np.zeros((len(groups), p, 1)), offsets.reshape(len(groups), p, -1)], 2)

    values, is_resolved = chunk.values(groups, frame.centre[..., None] + offsets)
    top = values[:, :1, None]
    values, is_resolved = (array[:, 1:].reshape(len(groups), -1, len(_RADII)) for array in (values, is_resolved))
    powers = np.tile(powers, 2)[:, None] * is_resolved[..., -1:]
    masses = np.where(values > top - CLIFF, values, -np.inf) + powers * np.log(_RADII)
    is_known = is_resolved & ~np.isnan(values)
    is_pair = is_known[..., 1:] & is_known[..., :-1]
    is_farthest = is_pair & (np.cumsum(is_pair, -1) == is_pair.sum(-1, keepdims=True))
    is_level = (masses[..., 1:] > masses[..., :-1] - _LEVEL) | (masses[..., 1:] == np.inf)
    return np.any(is_farthest & is_level, (1, 2)) | (top[:, 0, 0] == np.inf)
