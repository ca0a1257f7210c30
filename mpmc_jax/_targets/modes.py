"""The modes above a set of points, and the width of the density around each. `laplace` and `sample` share it."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._base.arrays import AnyArray, Count, Flag, Mask, Points, Scalar, Vector, assigned, diagonal, matmul, namespace
from .._base.capacity import appended, take_rows, update_if, update_while, where_true
from .._base.factors import solve_lower, triangular
from .._weights.status import CLIFF
from .climb import Climbs
from .hessian import Differences, differences
from .target import Allowance, Target, without_floor

NEGLIGIBLE = 1e-6  # a mode's mass by Laplace's approximation, relative to the largest
WAYPOINTS = (0.13, 0.41, 0.73)  # uneven, so that a regular grid of modes cannot hide its valleys
_NEWTON_ROUNDS = 30
_UNDAMPED_ROUNDS = 4
_STEP_FAN = (8.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.01, 0.001)  # multiples of Newton's step, all tried in one call
_NEARBY = 100  # a point is not tried for a basin beyond this many times the squared distance that its height suggests
_MAX_FAILURES = 3  # where the density rises for ever, as down the neck of a funnel, every point would fail in turn


class Modes(NamedTuple):
    """A height of −inf marks an empty place. Those come last."""

    points: Float[AnyArray, "K p"]
    heights: Float[AnyArray, "K"]  # log densities
    factors: Float[AnyArray, "K p p"]  # Cholesky factors of Laplace's approximations
    visits: Int[AnyArray, "K"]  # the climbs that ended there

    @classmethod
    def none(cls, p: int, places: int = 0, dtype: Any = float) -> "Modes":
        factors = np.tile(np.eye(p, dtype=dtype), (places, 1, 1))
        return cls(np.zeros((places, p), dtype), np.full(places, -np.inf, dtype), factors, np.zeros(places, np.int32))

    @property
    def held(self) -> Bool[AnyArray, "K"]:
        return self.heights > -np.inf

    @property
    def count(self) -> Count:  # type: ignore[override]
        return self.held.sum(dtype=np.int32)

    @property
    def log_masses(self) -> Float[AnyArray, "K"]:
        log_volumes = namespace(self.factors).log(diagonal(self.factors)).sum(1)
        return self.heights + log_volumes + self.points.shape[1] / 2 * math.log(2 * math.pi)

    @property
    def matter(self) -> Bool[AnyArray, "K"]:
        return self.held & (self.log_masses >= self.log_masses.max(initial=-np.inf) + math.log(NEGLIGIBLE))

    def at(self, which: Any) -> "Modes":
        return take_rows(self, which)

    def by_mass(self) -> "Modes":
        """From the heaviest down."""
        return self.at(namespace(self.heights).argsort(-self.log_masses, stable=True))

    def only(self, kept: Bool[AnyArray, "K"]) -> "Modes":
        xp = namespace(kept)
        rows, real = where_true(kept & self.held, len(kept))
        modes = self.at(rows)
        return modes._replace(heights=xp.where(real, modes.heights, -np.inf), visits=xp.where(real, modes.visits, 0))

    def squared_distances(self, u: Points) -> Float[AnyArray, "K n"]:
        return (solve_lower(self.factors, u.T[None] - self.points[:, :, None]) ** 2).sum(1)

    def log_density(self, u: Points) -> Vector:
        """The highest of Laplace's approximations at each point."""
        xp = namespace(u, self.heights)

        def include(carry: tuple[Count, Vector]) -> tuple[Count, Vector]:  # one at a time, to bound the memory
            k, highest = carry
            distances = self.at(xp.reshape(k, 1)).squared_distances(u)[0]
            return k + 1, xp.maximum(highest, xp.asarray(self.heights)[k] - distances / 2)

        count = self.count
        return update_while(xp, lambda carry: carry[0] < count, include, (0, xp.full(len(u), -np.inf, u.dtype)))[1]


class _Pending(NamedTuple):
    modes: Modes
    heights: Vector  # of the climbs that have yet to be given a mode
    failures: Count
    evaluations: Count


def add_modes(
    target: Target,
    known: Modes,
    climbs: Climbs,
    width: Float[AnyArray, "p"],
    capacity: int,
    allowance: Allowance | None = None,
) -> tuple[Modes, Count]:
    """The known modes and the new ones above the ends of some climbs, and the evaluations that this took.

    The highest come first, up to `capacity` in all. When traced, `known` must have that many places.
    """
    ends, heights = climbs.ends, climbs.heights
    xp = namespace(ends)
    allowance = allowance or Allowance()

    def add_highest(pending: _Pending) -> _Pending:
        modes, heights, failures, spent = pending
        best = heights.argmax()
        newton = _newton(target, ends[best], width, allowance.after(spent))
        spent = spent + newton.evaluations
        mode = Modes(newton.point[None], newton.height[None], triangular(newton.axes)[None], xp.zeros(1, np.int32))

        distances = mode.squared_distances(ends)[0]
        waiting = xp.isfinite(heights)
        doubtful = waiting & ~(distances < 1) & ~(distances > _NEARBY * (target.dim + newton.height - heights))
        doubtful &= allowance.covers(spent, len(WAYPOINTS) * doubtful.sum(dtype=np.int32))
        spent = spent + len(WAYPOINTS) * doubtful.sum(dtype=np.int32)
        arrived = same_basin(target, newton.point, newton.height, ends, heights, doubtful) | (waiting & (distances < 1))
        arrived = assigned(arrived, best, True)
        visits = arrived.sum(dtype=np.int32)

        apart = xp.maximum(modes.squared_distances(mode.points)[:, 0], mode.squared_distances(modes.points)[0])
        same = modes.held & (apart < 1)
        is_new = (newton.converged | (modes.count == 0)) & xp.isfinite(mode.log_masses[0]) & ~same.any()
        modes = modes._replace(visits=modes.visits + visits * same)
        modes = update_if(is_new, lambda old: appended(old, old.count, mode._replace(visits=visits[None])), modes)
        return _Pending(modes, xp.where(arrived, -np.inf, heights), failures + ~newton.converged, spent)

    def unfinished(pending: _Pending) -> Flag:
        going = (pending.modes.count < capacity) & xp.isfinite(pending.heights).any()
        return going & (pending.failures < _MAX_FAILURES) & allowance.covers(pending.evaluations, newton_cost(target))

    known = jax.tree.map(xp.asarray, known)
    above_floor = xp.isfinite(heights) & (heights >= xp.concatenate([known.heights, heights]).max() - CLIFF)
    within = known.held[:, None] & above_floor[None] & (known.squared_distances(ends) < 1)
    known = known._replace(visits=known.visits + within.sum(1, dtype=np.int32))
    first = _Pending(known, xp.where(above_floor & ~within.any(0), heights, -np.inf), np.int32(0), np.int32(0))
    done = update_while(xp, unfinished, add_highest, first)
    return done.modes, done.evaluations


def newton_cost(target: Target) -> int:
    """The evaluations in one round of Newton's method, at most."""
    return (2 * target.dim + 1) * target.gradient_cost + len(_STEP_FAN)


class _Newton(NamedTuple):
    point: Float[AnyArray, "p"]
    height: Scalar
    axes: Float[AnyArray, "p p"]  # a square root of the covariance
    converged: Flag
    ended: Flag
    rounds: Count
    evaluations: Count


def _newton(target: Target, point: Float[AnyArray, "p"], width: Float[AnyArray, "p"], allowance: Allowance) -> _Newton:
    """Newton's method, with the curvature measured one standard deviation to each side.

    That is the Hessian for a Gaussian and, unlike the Hessian, also a fair width for a flat top or a kink. Each round
    works in the axes of the one before, which removes any scale or correlation in a few rounds.
    """
    xp = namespace(point)
    dtype = point.dtype

    def advance(state: _Newton) -> _Newton:
        found = differences(target, state.point, state.axes, (1.0, -1.0))
        values = xp.append(found.moved_values, found.value)
        scales, eigenvalues, eigenvectors = _decompose(_two_sided_curvature(found))
        white_step = matmul(eigenvectors, matmul(found.slope / scales, eigenvectors) / eigenvalues) / scales
        trials = state.point[None] + np.array(_STEP_FAN, dtype)[:, None] * matmul(state.axes, white_step)[None]
        heights = target.values(trials)
        gain = heights.max() - found.value

        # Half steps stop the width of a quartic from bouncing between too wide and too narrow.
        power = xp.where(state.rounds < _UNDAMPED_ROUNDS, 1, 0.5).astype(dtype)
        root = matmul(eigenvectors * (eigenvalues ** (-power / 2))[None], eigenvectors.T) * (scales**-power)[:, None]
        axes = matmul(state.axes, root)
        sound = xp.isfinite(found.value) & (xp.abs(axes).max() < target.precision.max**0.25)
        change = xp.maximum(2 * xp.abs(xp.log(scales)).max(), xp.abs(xp.log(eigenvalues)).max())
        steady = ~(gain > 0.02) & (change < xp.where(state.rounds < 8, 0.7, 3))
        return _Newton(
            point=xp.where(gain > 0, trials[heights.argmax()], state.point),
            height=xp.maximum(xp.maximum(heights.max(), found.value), state.height),
            axes=xp.where(sound, axes, state.axes),
            converged=steady & sound,
            ended=steady | ~sound,
            rounds=state.rounds + 1,
            evaluations=state.evaluations + target.cost_of_slopes(values, np.ones(len(values), bool)) + len(_STEP_FAN),
        )

    def unfinished(state: _Newton) -> Flag:
        return ~state.ended & (state.rounds < _NEWTON_ROUNDS) & allowance.covers(state.evaluations, newton_cost(target))

    # Start narrow, so that the first probes stay on this mode, but wide enough to move the point at all.
    axes = xp.diag(xp.maximum(width / 100, 1e3 * target.precision.eps * xp.abs(point)))
    first = _Newton(point, xp.array(-np.inf, dtype), axes, np.False_, np.False_, np.int32(0), np.int32(0))
    return update_while(xp, unfinished, advance, first)


def _two_sided_curvature(found: Differences) -> Float[AnyArray, "p p"]:
    """The mean of the two sides' differences. An end outside the support is left out."""
    xp = namespace(found.slope)
    inside = xp.isfinite(without_floor(found.moved_values, found.value))[:, :, None]
    count = inside.sum(0).astype(found.slope.dtype)
    curvature = xp.where(inside, found.hessians, 0).sum(0) / xp.maximum(count, 1)
    # Of the two estimates of each entry, the larger is the one that ran into a steep wall.
    curvature = xp.where(xp.abs(curvature) < xp.abs(curvature.T), curvature, curvature.T)
    # Against one edge, the slope sets the width. Between two, the axis is simply too long.
    edges = xp.where(count == 0, 100, xp.where(count == 1, found.slope[:, None] ** 2, 0))
    return curvature + xp.where(np.eye(len(curvature), dtype=bool), edges, 0)


def _decompose(
    curvature: Float[AnyArray, "p p"],
) -> tuple[Float[AnyArray, "p"], Float[AnyArray, "p"], Float[AnyArray, "p p"]]:
    """Scales, and the eigensystem at a unit diagonal, forced to be positive. A flat axis grows at most 1000-fold."""
    xp = namespace(curvature)
    own = xp.maximum(xp.sqrt(xp.abs(diagonal(curvature))), 1e-3)
    correlation = xp.clip(curvature / own[:, None] / own[None], -1, 1)
    eigenvalues, eigenvectors = xp.linalg.eigh(xp.where(np.eye(len(own), dtype=bool), 1, xp.nan_to_num(correlation)))
    return xp.minimum(own, 1e6), xp.maximum(xp.abs(eigenvalues), 1e-6), eigenvectors


def same_basin(
    target: Target, modes: Float[AnyArray, "*n p"], tops: Any, points: Points, heights: Vector, wanted: Mask
) -> Mask:
    """Which wanted points reach their mode along a straight line that never dips: the hill-valley test (Ursem 1999)."""
    xp = namespace(points)
    n, p = points.shape
    waypoints = points[None] + np.array(WAYPOINTS, points.dtype)[:, None, None] * (modes.reshape(-1, p) - points)[None]
    values = target.values(waypoints.reshape(-1, p), xp.tile(wanted, len(WAYPOINTS)))
    tops = xp.broadcast_to(tops, (1, n))
    path = xp.concatenate([heights[None], values.reshape(len(WAYPOINTS), n), tops])
    return wanted & (path[1:] >= path[:-1] - (0.01 + 8 * target.precision.eps * xp.abs(tops))).all(0)
