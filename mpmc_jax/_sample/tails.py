"""Follow each unbounded coordinate outwards, to see the density fall. Where it never does, the target is improper."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .._base.arrays import AnyArray, Count, Flag, Mask, Points, Vector, namespace
from .._base.capacity import as_count_array, update_while
from .._base.noise import Noise
from .._proposals.base import Proposal
from .._weights.status import CLIFF
from .budget import CHECK_SHARE, Budget
from .problem import Problem
from .state import Ledger

# In sds. They grow slowly at first, since a model may be computable for only some tens of them in the log of a scale.
_DISTANCES = (4, 8, 16, 32, 64, 256, 1e3, 1e4, 1e6, 1e9, 1e15, 1e24)
_HEAVY_TAIL = 1e3  # the distance from which a density that is still falling counts as proper
_DEPTH = 30.0  # nats. A plateau further below the peak holds no mass within the range of floating point
_LEVEL = 0.05  # a density counts as level if it falls no faster than 1 / distance^(1 + this)
_FLAT = 0.1  # nats. Nearer in, a vague but proper prior is level too, so it must fall by less than this
_RESOLVED = 1 / 3  # of the digits: how far the log of a scale is followed, since its square enters a Hessian
_LEAST_REACH = 8  # sds, for a scale that is no logarithm
_UNUSED_DISTANCES = (3, -3, 100, -100, 1e6, -1e6, 1e24, -1e24)  # in widths of the region
_ROUNDING = 256  # steps of floating point, by which a sum may differ between two batches
_SHARE = 0.02  # of the budget, at most


class _Rays(NamedTuple):
    going: Mask
    is_endless: Mask  # by its last step
    distances: Vector
    masses: Vector  # the log of the density times the distance
    plateaus: Points  # the furthest point at which each was level, with its height
    heights: Vector
    step: Count
    evaluations: Count


class Tails(NamedTuple):
    improper: Count  # a coordinate, or −1
    plateaus: tuple[Points, Vector]  # where the density was level for a while. A height of −inf marks no such place


def follow_tails(
    problem: Problem, ledger: Ledger, proposal: Proposal, mean: Vector, sd: Vector, budget: Budget
) -> tuple[Ledger, Tails]:
    """Along both directions of each axis of the marginal, so that a hierarchical model's effects are integrated out.

    A ray ends once the density has fallen far or is zero. It shows an improper target if it is level to its end, or to
    where the arithmetic fails.
    """
    xp = namespace(mean)
    k = len(mean)
    ledger, seed = ledger.next_seed()
    coordinates = np.tile(proposal.project(np.arange(problem.dim)[None])[0], 2)
    steps = np.concatenate([np.eye(k), -np.eye(k), np.zeros((1, k))]).astype(mean.dtype) * sd[None]
    coordinates = np.append(coordinates, -1).astype(np.int32)  # the last ray stays at the mean
    reach = xp.full(len(steps), _DISTANCES[-1], mean.dtype)
    if proposal.marginal is not proposal:  # further out, the effects lie closer together than floating point resolves
        resolved = -_RESOLVED * math.log(problem.target.precision.eps)
        reach = np.clip(resolved / np.append(np.tile(sd, 2), 1), _LEAST_REACH, _DISTANCES[-1])

    def advance(rays: _Rays) -> _Rays:
        distances = xp.minimum(xp.asarray(_DISTANCES, mean.dtype)[rays.step], reach)
        points = mean[None] + distances[:, None] * steps
        noise = Noise(seed, xp.arange(len(points), dtype=np.uint32), mean.dtype)
        heights, evaluations = proposal.estimate_marginal(problem.target, points, noise, rays.going)
        top = xp.where(rays.step == 0, heights[-1], rays.masses[-1])
        masses = xp.where(coordinates < 0, top, heights + xp.log(distances))
        is_high = rays.going & (masses > top - _DEPTH) & (coordinates >= 0)
        stride = xp.log(distances / rays.distances)
        is_level = is_high & (rays.step > 0) & (masses > rays.masses - _LEVEL * stride)
        is_endless = is_level & ((distances >= _HEAVY_TAIL) | (masses > rays.masses + stride - _FLAT))
        return _Rays(
            going=is_high & (is_level | (distances < _HEAVY_TAIL)) & (1.5 * distances < reach),
            is_endless=xp.where(rays.going & ~xp.isnan(heights), is_endless, rays.is_endless),
            distances=distances,
            masses=masses,
            plateaus=xp.where(is_level[:, None], points, rays.plateaus),
            heights=xp.where(is_level, heights, rays.heights),
            step=rays.step + 1,
            evaluations=rays.evaluations + evaluations,
        )

    def unfinished(rays: _Rays) -> Flag:
        count = rays.going.sum(dtype=np.int32)
        left = budget.after(ledger.spent + rays.evaluations)
        affordable = (
            (rays.evaluations < _SHARE * budget.max_evaluations)
            & left.allows(count, CHECK_SHARE)
            & (left.sure_of(count) == count)
        )
        return (count > 0) & affordable

    nothing = xp.full(len(steps), -np.inf, mean.dtype)
    wanted = _is_unbounded(problem)[coordinates] | (coordinates < 0)
    first = _Rays(wanted, nothing > 0, xp.ones_like(nothing), nothing, steps, nothing, np.int32(0), np.int32(0))
    rays = update_while(xp, unfinished, advance, first)
    is_improper = rays.is_endless & ~rays.going
    improper = xp.where(is_improper.any(), xp.asarray(coordinates)[is_improper.argmax()], -1)
    return ledger.charged(rays.evaluations), Tails(as_count_array(xp, improper), (rays.plateaus, rays.heights))


def unused_coordinate(problem: Problem, ledger: Ledger, budget: Budget) -> tuple[Ledger, int]:
    """On the host, before any search: an unbounded coordinate on which the function does not depend, or −1."""
    p = problem.dim
    centre, width = problem.region.centre_and_width()
    origin = centre + width * np.sin(np.arange(1, p + 1)) / 10  # at zero, one factor of a product hides the other
    suspects = np.flatnonzero(_is_unbounded(problem))
    if not len(suspects) or not budget.allows(len(suspects) + 1, _SHARE):
        return ledger, -1

    def log_density(u: Points) -> Vector:
        return problem.target.values(u) - problem.space.forward(u)[1]

    (value,) = log_density(origin[None])
    ledger = ledger.charged(1)
    rounding = _ROUNDING * problem.target.precision.eps * (1 + abs(value))
    is_logarithmic = np.zeros(p, bool) if problem.space.bounds is None else problem.space.bounds.kinds()[1]
    for distance in _UNUSED_DISTANCES:
        if not (value > -CLIFF and len(suspects) and budget.after(ledger.spent).allows(len(suspects), 2 * _SHARE)):
            return ledger, -1
        moves = np.where(is_logarithmic, math.copysign(math.log(abs(distance)), distance), distance * width)
        u = np.tile(origin, (len(suspects), 1))
        u[np.arange(len(suspects)), suspects] += moves[suspects]
        ledger = ledger.charged(len(suspects))
        suspects = suspects[np.abs(log_density(u) - value) <= rounding]
        if len(suspects) == p:  # a floor, with the support still to be found
            return ledger, -1
    return ledger, int(suspects[0]) if len(suspects) else -1


def _is_unbounded(problem: Problem) -> Bool[AnyArray, "p"]:
    bounds = problem.space.bounds
    return np.ones(problem.dim, bool) if bounds is None else ~bounds.kinds()[0]
