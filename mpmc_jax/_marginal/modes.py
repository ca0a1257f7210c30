"""The modes that are known for some groups, in places of which some are empty."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.capacity import take_rows, write_rows
from .affine import Affine, product
from .rules import PLACES

MOST_MODES = PLACES[-1] - 1  # which leaves a place for a defensive component
MINOR = 20.0  # nats of mass below the heaviest mode. A change of the parameters may well make up a few


class Modes(NamedTuple):
    frames: Affine  # with axes (groups, K)
    log_masses: Float[np.ndarray, "groups K"]  # by Laplace's approximation, less a constant. −inf in an empty place
    is_settled: Bool[np.ndarray, "groups K"]

    @property
    def count(self) -> np.ndarray:  # type: ignore[override]
        return np.sum(self.log_masses > -np.inf, 1)

    def weighty(self) -> "Modes":
        is_minor = self.log_masses < self.log_masses[:, :1] - MINOR
        return self._replace(log_masses=np.where(is_minor, -np.inf, self.log_masses))


def distinct(ends: Modes) -> Modes:
    """The settled ends that differ. One that never settled counts only if it is higher than them all."""
    frames, log_masses, is_settled = ends
    rows = np.arange(len(log_masses))
    heights = log_masses - frames.log_volume
    highest = heights.argmax(1)
    is_apart = heights[rows, highest] > np.where(is_settled, heights, -np.inf).max(1) + frames.dim
    left = np.where(is_settled, log_masses, -np.inf)
    left[rows, highest] = np.where(is_apart, log_masses[rows, highest], left[rows, highest])

    columns: list[np.ndarray] = []
    masses = []
    while not columns or (len(columns) < MOST_MODES and (left > -np.inf).any()):
        best = left.argmax(1)
        masses.append(left[rows, best])
        columns.append(np.where(masses[-1] > -np.inf, best, columns[0] if columns else 0))
        offsets = (frames.centre - frames.centre[rows, best, None])[..., None]
        theirs = np.sum(product(frames.inverse, offsets) ** 2, (-2, -1))
        ours = np.sum(product(frames.inverse[rows, best, None], offsets) ** 2, (-2, -1))
        left[np.maximum(ours, theirs) < 1] = -np.inf
        left[rows, best] = -np.inf
    kept = take_rows(ends, (rows[:, None], np.stack(columns, 1)))
    return kept._replace(log_masses=np.stack(masses, 1))


def with_rows(modes: Modes, rows: Int[np.ndarray, "some"], new: Modes) -> Modes:
    places = max(modes.log_masses.shape[1], new.log_masses.shape[1])
    modes = with_places(modes, places)
    write_rows(modes, rows, with_places(new, places))
    return modes


def with_places(modes: Modes, count: int) -> Modes:
    is_held = np.arange(count) < modes.log_masses.shape[1]
    wider = take_rows(modes, (slice(None), np.where(is_held, np.arange(count), 0)))
    return wider._replace(log_masses=np.where(is_held, wider.log_masses, -np.inf))
