"""Each group's modes, by Newton's method from starts at many distances."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base.capacity import take_rows
from .affine import Affine, product
from .chunk import Chunk, Groups
from .follow import stencil
from .rules import PLACES

MOST_MODES = PLACES[-1] - 1  # which leaves a place for a defensive component
_STARTS = 8  # in a round, for one latent. More latents get twice as many
_ROUNDS = 32  # at most
_UNSETTLED_ROUNDS = 2  # fruitless ones, where the only mode is one that Newton's method does not settle on
_REACH = (0.3, 30.0)  # the least and the greatest distance of a start, as multiples of `scale`
_MODE_REACH = (3.0, 30.0)  # likewise, in a known mode's sds
_FIRST_WIDTH = 0.3  # of the least distance: narrow, so that the first steps stay in the start's own basin
_LEAST_TRUST = 0.3  # any less, and the steps overshoot where the mode has narrowed
# For each pass of `follow`. A frame that is still moving after the first few is probably bouncing.
_TRUSTS = (*[1.0] * 5, *np.linspace(0.99, _LEAST_TRUST, 10), *[_LEAST_TRUST] * 10)
_SETTLED = 0.01  # sds, that a pass may move a frame that is at a mode
_MINOR = 20.0  # nats of mass below the heaviest mode. A change of the parameters may well make up a few


class Modes(NamedTuple):
    frames: Affine  # with axes (groups, K)
    log_masses: Float[np.ndarray, "groups K"]  # by Laplace's approximation, less a constant. −inf in an empty place
    is_settled: Bool[np.ndarray, "groups K"]

    @property
    def count(self) -> np.ndarray:  # type: ignore[override]
        return np.sum(self.log_masses > -np.inf, 1)

    def weighty(self) -> "Modes":
        is_minor = self.log_masses < self.log_masses[:, :1] - _MINOR
        return self._replace(log_masses=np.where(is_minor, -np.inf, self.log_masses))


def find_modes(chunk: Chunk, centre: Float[np.ndarray, "groups p"], width: Float[np.ndarray, "groups p"]) -> Modes:
    """Those that matter, from the heaviest down.

    A second mode makes others likely, however light it is. So the search then goes on around those that are known,
    until a round for each has been fruitless.
    """
    groups = np.arange(len(centre))
    nothing = np.full((len(groups), 1), -np.inf)
    modes = Modes(Affine.diagonal(centre[:, None], width[:, None]), nothing, nothing > 0)
    fruitless = np.zeros(len(groups), int)
    for turn in range(_ROUNDS):
        known = take_rows(modes, groups)
        starts = _starts(known, centre[groups], width[groups], turn, chunk.rng)
        found = _distinct(jax.tree.map(lambda *parts: np.concatenate(parts, 1), known, _climbed(chunk, groups, starts)))
        modes = _with_rows(modes, groups, found)
        fruitless[groups] = np.where(found.weighty().count > known.weighty().count, 0, fruitless[groups] + 1)
        patience = np.where(found.count > 1, found.count, ~found.is_settled[:, 0] * _UNSETTLED_ROUNDS)
        groups = groups[fruitless[groups] < np.where(found.count > 0, patience, _ROUNDS)]
        if not len(groups):
            break
    modes = modes.weighty()
    return _with_places(modes, max(modes.count.max(), 1))


def trust_in(chunk: Chunk, modes: Modes) -> Float[np.ndarray, "groups K"]:
    """For `follow`, by how well each mode's Gaussian holds two sds out. Zero if the search did not settle there."""
    places = np.nonzero(modes.is_settled & (modes.log_masses > -np.inf))
    trust = np.zeros(modes.log_masses.shape)
    if len(places[0]):
        frames = take_rows(modes.frames, places)
        values = chunk.values(places[0], frames.forward(2 * stencil(frames.dim)))[0]
        misfit = np.mean(((values[:, :1] - values[:, 1:]) / 2 - 1) ** 2, 1)
        trust[places] = np.fmax(1 / (1 + 2 * misfit), _LEAST_TRUST)
    return trust


def _starts(
    known: Modes, centre: Float[np.ndarray, "g p"], width: Float[np.ndarray, "g p"], turn: int, rng: np.random.Generator
) -> Affine:
    """A centre and opposite pairs around it, at distances that are stratified on a log scale.

    The centre is the user's position until a mode is known, and then each weighty mode in turn.
    """
    count, p = centre.shape
    weighty = known.weighty().count
    mode = take_rows(known.frames, (np.arange(count), turn % np.maximum(weighty, 1)))
    own = np.linalg.norm(mode.axes, axis=2)
    is_known = weighty[:, None] > 0
    centre = np.where(is_known, mode.centre, centre)
    least = np.where(is_known, _MODE_REACH[0] * own, _REACH[0] * width)[:, None]
    most = np.where(is_known, np.maximum(_MODE_REACH[1] * own, 3 * width), _REACH[1] * width)[:, None]

    pairs = _STARTS // 2 * min(p, 2)
    strata = (np.arange(pairs) + rng.random((count, pairs)))[..., None] / pairs
    directions = rng.normal(size=(count, pairs, p))
    directions /= np.sqrt(np.mean(directions**2, -1, keepdims=True))
    offsets = directions * least * (most / least) ** strata
    points = centre[:, None] + np.concatenate([np.zeros((count, 1, p)), offsets, -offsets], 1)
    return Affine.diagonal(points, np.broadcast_to(_FIRST_WIDTH * least, points.shape))


def _climbed(chunk: Chunk, groups: Groups, starts: Affine) -> Modes:
    shape = starts.log_volume.shape
    frames = jax.tree.map(lambda leaf: np.array(leaf).reshape(-1, *leaf.shape[2:]), starts)
    heights = np.full(len(frames.centre), -np.inf)
    is_settled = np.zeros(len(heights), bool)
    lanes = np.arange(len(heights))
    for trust in _TRUSTS:
        old = take_rows(frames, lanes)
        new, height, is_concave = chunk.followed(groups[lanes // shape[1]], old, trust)
        is_sound = np.isfinite(new.log_volume + new.centre.sum(1)) & (height > -np.inf)
        for leaf, moved in zip(frames, new, strict=True):
            leaf[lanes[is_sound]] = moved[is_sound]
        heights[lanes[is_sound]] = height[is_sound]
        is_still = _change(old, new) < _SETTLED
        is_settled[lanes] = is_sound & is_still & is_concave
        lanes = lanes[is_sound & ~is_still]
        if not len(lanes):
            break
    ends = Modes(frames, heights + frames.log_volume, is_settled)
    return jax.tree.map(lambda leaf: leaf.reshape(*shape, *leaf.shape[1:]), ends)


def _change(old: Affine, new: Affine) -> Float[np.ndarray, "n"]:
    relative = new.within(old)
    return np.maximum(np.abs(relative.centre).max(-1), np.abs(relative.axes - np.eye(old.dim)).max((-2, -1)))


def _distinct(ends: Modes) -> Modes:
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


def _with_rows(modes: Modes, rows: Groups, new: Modes) -> Modes:
    places = max(modes.log_masses.shape[1], new.log_masses.shape[1])
    modes = _with_places(modes, places)
    for leaf, values in zip(jax.tree.leaves(modes), jax.tree.leaves(_with_places(new, places)), strict=True):
        leaf[rows] = values
    return modes


def _with_places(modes: Modes, count: int) -> Modes:
    is_held = np.arange(count) < modes.log_masses.shape[1]
    wider = take_rows(modes, (slice(None), np.where(is_held, np.arange(count), 0)))
    return wider._replace(log_masses=np.where(is_held, wider.log_masses, -np.inf))
