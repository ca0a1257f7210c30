"""Each group's first rule, from its modes."""

import numpy as np
from jaxtyping import Float

from .._base.capacity import take_rows, write_rows
from .._base.factors import triangular
from .affine import Affine
from .chunk import Chunk
from .follow import LEAST_TRUST, stencil
from .modes import Modes
from .nodes import log_sum_exp
from .rules import BLOCK, Rules, heaviest_shape

_SEVERAL = 3  # modes. Two are usually a symmetry
_DEFENCE = 0.3  # the α of the component that spans them


def first_rules(chunk: Chunk, modes: Modes) -> Rules:
    """A component at each. Among several, one more spans them all, for any that the search missed (Hesterberg 1995)."""
    count, places = modes.log_masses.shape
    alpha = np.exp(modes.log_masses - log_sum_exp(modes.log_masses, 1)[:, None])
    alpha = np.where(np.isfinite(alpha), alpha, np.arange(places) == 0)
    owners = np.where(alpha > 0, np.arange(places), 0)
    nodes = np.full(count, BLOCK)
    frames = take_rows(modes.frames, (np.arange(count)[:, None], owners))
    rules = Rules(frames, _trust_in(chunk, modes), frames, owners, alpha, heaviest_shape(nodes, 1), nodes)
    rows = np.flatnonzero(modes.count >= _SEVERAL)
    if not len(rows):
        return rules

    rules = rules.with_places(places + 1)
    place = rows, modes.count[rows]
    spanning = _spanning(take_rows(frames, rows), alpha[rows])
    write_rows((rules.modes, rules.components), place, (spanning, spanning))
    rules.trust[place] = 0
    rules.owners[place] = modes.count[rows]
    rules.alpha[place] = _DEFENCE
    return rules


def _trust_in(chunk: Chunk, modes: Modes) -> Float[np.ndarray, "groups K"]:
    """For `follow`, by how well each mode's Gaussian holds two sds out. Zero if the search did not settle there."""
    places = np.nonzero(modes.is_settled & (modes.log_masses > -np.inf))
    trust = np.zeros(modes.log_masses.shape)
    if len(places[0]):
        frames = take_rows(modes.frames, places)
        values = chunk.values(places[0], frames.forward(2 * stencil(frames.dim)))[0]
        misfit = np.mean(((values[:, :1] - values[:, 1:]) / 2 - 1) ** 2, 1)
        trust[places] = np.fmax(1 / (1 + 2 * misfit), LEAST_TRUST)
    return trust


def _spanning(frames: Affine, alpha: Float[np.ndarray, "g K"]) -> Affine:
    """The Gaussian with the moments of some modes, under flattened weights."""
    shares = alpha**0.25 / np.sum(alpha**0.25, 1, keepdims=True)
    centre = np.sum(shares[..., None] * frames.centre, 1)
    roots = np.concatenate([frames.axes, (frames.centre - centre[:, None])[..., None]], 3)
    roots = np.sqrt(shares)[..., None, None] * roots
    return Affine.of(centre, triangular(roots.swapaxes(1, 2).reshape(*centre.shape, -1)))
