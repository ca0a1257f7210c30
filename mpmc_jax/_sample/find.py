"""Find: points where the density is positive, and from them its modes."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Points, diagonal
from .._base.modules import replace
from .._mixtures.elliptical import StudentTMixture
from .._targets.climb import climb
from .._targets.modes import Modes, add_modes
from .budget import CHECK_SHARE, FIND_SHARE, Budget
from .decisions import LANES, MAX_COMPONENTS, starts_wanted
from .engine import Engine
from .start import Start, spread_out

_ZOOMS = (0.3, 0.1, 3.0, 0.03, 0.5, 10.0, 1e-2, 0.2, 1e2, 1e-3, 1e3, 1e-5, 1e5, 1e-8, 1e8, 1.0)
_SURVEY = 1024
_SURVEY_LIMIT = 200_000  # evaluations, before the density counts as zero everywhere
_MAX_LANES = 256  # more would go on climbing after a find that changes what is worthwhile
_NOISE_TOLERANCE = 0.1  # nats. Less changes log Z by under 0.005
SCREENED = 16  # draws for each start: one evaluation can show an unknown basin, where a climb takes dozens
NEGLIGIBLE = 1e-6  # a mode's mass by Laplace's approximation, relative to the largest


class Search(NamedTuple):
    modes: Modes
    area: StudentTMixture | None  # the widest mixture that found the support, if any did
    starts: int = 0
    fruitless: int = 0  # starts since the last mode that matters
    evaluations: int = 0
    wanted: int = 0  # further starts that would be worthwhile
    noisy: bool = False  # the target gives different values at one point


def begin_search(engine: Engine, start: Start) -> Search:
    """Survey the region, then climb from the position, from any warm start, and from the survey's draws."""
    p, space, area = engine.dim, engine.region.space, engine.region.mixture()
    seeds: list[Points] = [area.mu[:1]] + ([] if start.mixture is None else [start.mixture.mu])
    if start.draws is not None:
        seeds.append(spread_out(space.unconstrain(start.draws), 2 * LANES))
    before, none = engine.budget.spent, Modes(np.zeros((0, p)), np.zeros(0), np.zeros((0, p, p)))
    drawn = engine.draw(area, _SURVEY, FIND_SHARE / 4)
    points = np.concatenate(seeds)
    points = points[np.isfinite(engine.terrain(FIND_SHARE).values(points))]
    zooms = itertools.cycle(_ZOOMS)
    while not len(points) and not np.isfinite(drawn.log_target).any():
        if engine.budget.spent >= _SURVEY_LIMIT or not engine.budget.allows(1, CHECK_SHARE):
            return Search(none, None)
        drawn = engine.draw(replace(area, chol=next(zooms) * area.chol), _SURVEY, CHECK_SHARE)
    alive = drawn.u[np.isfinite(drawn.log_target)]
    area = drawn.proposal
    if len(alive) < LANES:  # the support is a speck, so centre on it
        area = replace(area, mu=0 * area.mu + np.concatenate([alive, points])[0])
    if engine.target.calls_host and _is_noisy(engine):
        return Search(none, area, noisy=True)
    return _climb_from(engine, start, Search(none, area), np.concatenate([points, alive[: LANES - 1]]), before)


def search_further(engine: Engine, start: Start, search: Search) -> Search:
    """One more round of starts: half as they are drawn, and half the draws that the known modes explain least."""
    lanes, before, modes = min(search.wanted, _MAX_LANES), engine.budget.spent, search.modes
    drawn = engine.draw(engine.region.mixture(), SCREENED * lanes, _halfway(engine.budget))
    u, values = (column[np.isfinite(drawn.log_target)] for column in (drawn.u, drawn.log_target))
    surprise = values - (modes.heights[:, None] - modes.squared_distances(u) / 2).max(0, initial=-np.inf)
    surprise[: lanes // 2] = np.inf
    return _climb_from(engine, start, search, u[np.argsort(-surprise, kind="stable")[:lanes]], before)


def _climb_from(engine: Engine, start: Start, search: Search, points: Points, before: int) -> Search:
    budget, modes, width = engine.budget, search.modes, diagonal(engine.region.mixture().chol)[0]
    # Under a tight budget, a few climbs that arrive are worth more than many that do not.
    each = 10 * (1 if engine.target.has_gradient else engine.dim + 1)
    points = points[: max(budget.allowance(each * len(points), _halfway(budget)) // each, 1)]
    if len(points):
        ends = climb(engine.terrain(_halfway(budget)), points, width)
        modes = add_modes(engine.terrain(FIND_SHARE), modes, *ends, width, 8 * MAX_COMPONENTS)
    matter = modes.log_masses >= modes.log_masses.max(initial=-np.inf) + math.log(NEGLIGIBLE)
    starts, evaluations = search.starts + max(len(points), 1), search.evaluations + budget.spent - before
    fruitless = 0 if matter[len(search.modes.heights) :].any() else search.fruitless + starts - search.starts
    # Modes that a warm start already had say nothing about how many others there are.
    count = 1 if start.mixture is not None and matter.sum() <= start.mixture.num_components else int(matter.sum())
    wanted = starts_wanted(count, starts, fruitless, evaluations)
    return Search(modes, search.area, starts, fruitless, evaluations, wanted)


def _halfway(budget: Budget) -> float:
    """The share of the budget that leaves the next step of the search as much as this one."""
    return (budget.spent / budget.max_evaluations + FIND_SHARE) / 2


def _is_noisy(engine: Engine) -> bool:
    assert engine.witnesses is not None
    u, before = engine.witnesses
    if not engine.budget.allows(len(u), FIND_SHARE):
        return False
    return bool(np.any(np.abs(engine.values(u) - before) > _NOISE_TOLERANCE + 1e-6 * np.abs(before)))
