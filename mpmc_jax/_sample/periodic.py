"""Choose where to open each periodic coordinate, so that no mode is cut in two."""

import numpy as np

from .state import normalised
from .workspace import Workspace

_BINS = 200
_NEARBY = 0.05  # of the circle


def reopen_circles(work: Workspace) -> bool:
    """Once, after a first fit: if a cut runs through the mass, move it to the emptiest place and begin again."""
    state, bounds = work.state, work.problem.bounds
    if (
        bounds is None
        or not np.any(bounds.periodic)
        or state.cut_chosen
        or work.allowance(3 * state.evaluations) < 3 * state.evaluations
    ):
        return False
    state.cut_chosen = True
    drawn = work.draw(state.components, state.batch)
    if not np.isfinite(drawn.log_weights).any():
        return False
    weights, cut = normalised(drawn.log_weights), state.cut.copy()
    places = np.arange(_BINS) / _BINS
    for j in np.flatnonzero(bounds.periodic):
        turns = (drawn.x[:, j] - bounds.lower[j]) / (bounds.upper[j] - bounds.lower[j])
        gaps = np.abs((turns[None] - np.append(places, cut[j])[:, None] + 0.5) % 1 - 0.5)
        crowding = (1 / (gaps**2 + _NEARBY**2)) @ weights
        if crowding[-1] > 1.5 * crowding.min():
            cut[j] = places[crowding.argmin()]
    if (cut == state.cut).all():
        return False
    state.given = drawn.x[work.rng().choice(len(weights), len(weights), p=weights)]
    state.cut, state.phase, state.level, state.pool, state.annealed = cut, "survey", 0, [], False
    state.warm, state.modes, state.parked, state.mode_log_masses = None, None, None, []
    state.starts_used = state.starts_at_last_find = state.search_evaluations = 0
    return True
