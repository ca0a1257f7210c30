"""Take the skew out of the coordinates, where so many have some that no mixture could follow it.

A few components follow a skew in one coordinate. In k coordinates it takes exponentially many, and the mass that they
leave uncovered is too thinly spread for any check to measure. Log Z then comes out low.
"""

import numpy as np

from .._base.arrays import Points, Vector, rounded
from .._base.modules import replace
from .._base.tiles import concatenate
from .._mixtures.reshape import moved
from .._targets.modes import Modes
from .._targets.skew import REACH, Skew
from .._weights.estimates import estimate, normalised
from .decisions import can_see_skew, skew_is_worthwhile
from .engine import Engine
from .find import Search
from .fit import Fit, fit_to_pool

_MOST_BEND = 0.5  # the slope then varies 55-fold over the bulk
_SIGNIFICANT = 2.5  # standard errors of a skewness
_LEAST_OWN = 0.5  # of its variance. A coordinate that others fix is skewed by a ridge, which a bend only twists further
_NEWTON_STEPS = 4


def find_skew(engine: Engine, fit: Fit) -> Skew | None:
    """The map under which the pool is symmetric in each coordinate, if that is worth a change from the present one."""
    space, rounds = engine.region.space, [(one, one.score.ess) for one in fit.pool]
    if not can_see_skew(ess := sum(own for _, own in rounds), engine.dim):
        return None
    u, weights = concatenate([(one.u, own / ess * normalised(one.log_weights)) for one, own in rounds if own])
    u, weights = u[weights > 0], weights[weights > 0]
    skewness, error = _skewness(weights, u)
    skewed = (np.abs(skewness) > _SIGNIFICANT * error) & (space.bounds is None or ~space.bounds.periodic)
    if not skew_is_worthwhile(skewed * skewness, begun := space.skew is not None):
        return None
    skewed &= _own_variance(weights, u) > _LEAST_OWN
    if not skew_is_worthwhile(skewed * skewness, begun):
        return None
    if space.skew is not None:
        u, skewed = space.skew.apply(u)[0], skewed | (space.skew.bend != 0)
    centre = weights @ u
    skew = Skew(centre, np.sqrt(weights @ (u - centre) ** 2), np.zeros(engine.dim))
    for _ in range(_NEWTON_STEPS):  # a small bend gives three times as much skewness
        bend = skew.bend + np.where(skewed, _skewness(weights, skew.undo(u))[0] / 3, 0)
        skew = replace(skew, bend=np.clip(bend, -_MOST_BEND, _MOST_BEND))
    return rounded(skew, engine.dtype)


def straightened(engine: Engine, search: Search, fit: Fit, skew: Skew) -> tuple[Search, Fit]:
    """Move the engine and the findings to the new coordinates. The pool cannot follow, so another round must."""
    old = engine.region.space.skew or replace(skew, bend=0 * skew.bend)

    def move(u: Points) -> Points:
        return skew.undo(old.apply(u)[0])

    def log_stretch(u: Points) -> Points:
        return old.apply(u)[1] - skew.apply(move(u))[1]

    engine.move_to(engine.region.skewed(skew))
    (points, heights, factors, visits), last = search.modes, fit.pool[-1]
    stretch = log_stretch(points)
    modes = Modes(move(points), heights - stretch.sum(1), factors * np.exp(stretch)[:, :, None], visits)
    last = last._replace(u=move(last.u), log_target=last.log_target - log_stretch(last.u).sum(1))
    mixture = fit_to_pool(engine, moved(fit.mixture, move), [last])[0]
    search = search._replace(modes=modes, area=search.area and moved(search.area, move))
    return search, fit._replace(mixture=mixture, pool=())


def _skewness(weights: Vector, u: Points) -> tuple[Vector, Vector]:
    """Of each coordinate, with its standard error. Far points count as nearer, so that heavy tails do not decide."""
    centred = u - weights @ u
    z = np.clip(centred / np.sqrt(weights @ centred**2), -REACH, REACH)
    return estimate(weights, z * (z * z - 3))


def _own_variance(weights: Vector, u: Points) -> Vector:
    """The share of each coordinate's variance that a regression on the others leaves."""
    centred = (u - weights @ u) * np.sqrt(weights)[:, None]
    unit = np.nan_to_num(centred / np.linalg.norm(centred, axis=0))
    return 1 / np.diag(np.linalg.inv(unit.T @ unit + 1e-9 * np.eye(u.shape[1])))
