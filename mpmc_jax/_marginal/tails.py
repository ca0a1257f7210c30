"""What lies far from a group's main mode: a wide base, or tails whose integral diverges."""

import numpy as np
from jaxtyping import Bool, Float

from .._base.capacity import take_rows, write_rows
from .._sample.decisions import SURPRISE
from .._weights.status import CLIFF
from .affine import Affine
from .chunk import Chunk, Groups
from .modes import MINOR, MOST_MODES, Modes, with_places

_BASE_RADII = 3.0 ** np.arange(2, 22)  # sds
_RADII = 4.0 ** np.arange(2, 10)  # sds
_LEVEL = 0.05  # nats: the least that the mass must fall from one radius to the next


def diverges(
    chunk: Chunk, groups: Groups, frame: Affine, width: Float[np.ndarray, "groups p"]
) -> Bool[np.ndarray, "groups"]:
    """Whether, along some ray from the main mode, the mass at each radius has stopped falling at the farthest two.

    The mass is the density times the radius along an axis, where it may lie on a ridge, and times its p-th power
    along a ray of no special direction. Towards a bound, tails are exponential, and the density alone must fall.
    """
    p = frame.dim
    along_axes = [np.eye(p) * np.linalg.norm(frame.axes, axis=2)[:, None]]
    anywhere = []
    if p > 1:
        left, singular, _ = np.linalg.svd(frame.axes)
        along_axes.append(left[:, :, :1] * singular[:, None, :1])
        anywhere.append(frame.axes @ chunk.rng.normal(size=(p, p)))
    rays = np.concatenate([*along_axes, *anywhere], 2)
    # No shorter than the user's scale, since a spike may stand on a far wider base.
    rays /= np.minimum(np.linalg.norm(rays / width[..., None], axis=1, keepdims=True), 1)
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
    return np.any(is_farthest & is_level & (top > -np.inf), (1, 2)) | (top[:, 0, 0] == np.inf)


def with_bases(chunk: Chunk, modes: Modes) -> Modes:
    """With a wide frame around the main mode if it is a spike on a base, to which every climb on that base would lead.

    The mass at each distance then rises again far out, where no other mode explains it.
    """
    groups, p = np.arange(len(modes.count)), modes.frames.dim
    main = take_rows(modes.frames, (slice(None), 0))
    rays = np.concatenate([np.eye(p), -np.eye(p)], 1)
    u = main.forward((rays[..., None] * _BASE_RADII).reshape(p, -1))
    values = np.nan_to_num(chunk.values(groups, u)[0], nan=-np.inf, neginf=-np.inf)
    distances = np.sum(modes.frames.whitened(u[:, None]) ** 2, 2)
    explained = np.max((modes.log_masses - modes.frames.log_volume)[..., None] - distances / 2, 1)
    values = np.where(values > explained + SURPRISE, values, -np.inf).reshape(len(groups), 2 * p, -1)
    # The lowest ray, since a base lies all round, and the flank of another mode does not.
    masses = values.min(1) + p * np.log(_BASE_RADII) + main.log_volume[:, None]
    is_rising = (masses[:, 1:] > masses[:, :-1]) & (masses[:, :-1] > -np.inf)
    masses = np.where(is_rising, masses[:, 1:], -np.inf)
    rows = np.flatnonzero((masses.max(1) > modes.log_masses[:, 0] - MINOR) & (modes.count < MOST_MODES))
    if not len(rows):
        return modes

    place = rows, modes.count[rows]
    modes = with_places(modes, modes.log_masses.shape[1] + 1)
    bases = take_rows(main, rows).widened(_BASE_RADII[1:][masses[rows].argmax(1)] / np.sqrt(p))
    write_rows(modes.frames, place, bases)
    modes.log_masses[place] = masses[rows].max(1)
    modes.is_settled[place] = False
    return modes
