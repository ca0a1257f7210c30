"""Each group's modes, by Newton's method from starts at many distances."""

import jax
import numpy as np
from jaxtyping import Float

from .._base.capacity import take_rows, write_rows
from .affine import Affine
from .chunk import Chunk, Groups
from .follow import LEAST_TRUST
from .modes import Modes, distinct, with_places, with_rows

_STARTS = 8  # in a round, for one latent. More latents get twice as many
_ROUNDS = 32  # at most
_UNSETTLED_ROUNDS = 2  # fruitless ones, where the only mode is one that Newton's method does not settle on
_REACH = (0.3, 30.0)  # the least and the greatest distance of a start, as multiples of `scale`
_MODE_REACH = (3.0, 30.0)  # likewise, in a known mode's sds
_ZOOMS = (1.0, 0.1, 10.0, 1.0, 0.01, 100.0)  # of `scale`, by turns, while no density has been seen
_FIRST_WIDTH = 0.3  # of the least distance: narrow, so that the first steps stay in the start's own basin
# For each pass of `follow`. A frame that is still moving after the first few is probably bouncing.
_TRUSTS = (*[1.0] * 5, *np.linspace(0.99, LEAST_TRUST, 10), *[LEAST_TRUST] * 10)
_SETTLED = 0.01  # sds, that a pass may move a frame that is at a mode


def find_modes(chunk: Chunk, centre: Float[np.ndarray, "groups p"], width: Float[np.ndarray, "groups p"]) -> Modes:
    """Those that matter, from the heaviest down.

    A second mode makes others likely, however light it is. So the search then goes on around those that are known,
    until a round for each has been fruitless. Last, the groups try each other's modes.
    """
    nothing = np.full((len(centre), 1), -np.inf)
    modes = Modes(Affine.diagonal(centre[:, None], width[:, None]), nothing, nothing > 0)
    groups = everyone = np.arange(len(centre))
    fruitless = np.zeros(len(groups), int)
    for turn in range(_ROUNDS):
        known = take_rows(modes, groups)
        found = _extended(chunk, groups, known, _starts(known, centre[groups], width[groups], turn, chunk.rng))
        modes = with_rows(modes, groups, found)
        fruitless[groups] = np.where(found.weighty().count > known.weighty().count, 0, fruitless[groups] + 1)
        patience = np.where(found.count > 1, found.count, ~found.is_settled[:, 0] * _UNSETTLED_ROUNDS)
        groups = groups[fruitless[groups] < np.where(found.count > 0, patience, _ROUNDS)]
        if not len(groups):
            break
    if modes.weighty().count.max() > 1:
        modes = _extended(chunk, everyone, modes, _borrowed(modes.weighty(), chunk.rng))
    modes = modes.weighty()
    return with_places(modes, max(modes.count.max(), 1))


def _extended(chunk: Chunk, groups: Groups, known: Modes, starts: Affine) -> Modes:
    return distinct(jax.tree.map(lambda *parts: np.concatenate(parts, 1), known, _climbed(chunk, groups, starts)))


def _borrowed(modes: Modes, rng: np.random.Generator) -> Affine:
    """Starts at the modes of groups that have several. A spike in the prior is in one place for all."""
    rows, columns = np.nonzero((modes.log_masses > -np.inf) & (modes.count > 1)[:, None])
    chosen = rng.integers(len(rows), size=(len(modes.count), 2 * _STARTS))
    return take_rows(modes.frames, (rows[chosen], columns[chosen]))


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
    width = np.where(is_known, width, width * _ZOOMS[turn % len(_ZOOMS)])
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
        write_rows((frames, heights), lanes[is_sound], take_rows((new, height), is_sound))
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
