"""L-BFGS from many starts at once, with gradients or by finite differences."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import AnyArray, Count, Flag, Mask, Points, Vector, namespace, overwritten, row_dot
from .._base.capacity import update_while
from .target import Allowance, Target

_MEMORY = 10  # steps, as is usual for L-BFGS
_FEWEST_STEPS = 4  # that a climb is given, when the allowance is shared out
_TOLERANCE = 1e-4  # nats still to gain
_TRAIL_SPACING = 0.5  # nats
_ARMIJO = 1e-4  # the share of the promised gain that a step must make


class Climbs(NamedTuple):
    ends: Points
    heights: Vector  # log densities: −inf for a climb that was not wanted, or was given up
    evaluations: Count
    trail: "Trail"


class Trail(NamedTuple):
    """The last few points that each climb passed, each some way above the one before. The latest comes first."""

    points: Float[AnyArray, "n length p"]
    heights: Float[AnyArray, "n length"]

    def extended(self, points: Points, heights: Vector) -> "Trail":
        """On the host, in place."""
        xp = namespace(points)
        if not self.heights.shape[1]:
            return self
        risen = heights > self.heights[:, 0] + _TRAIL_SPACING
        rows = np.flatnonzero(risen) if xp is np else slice(None)

        def pushed(old: AnyArray, new: AnyArray) -> AnyArray:
            longer = xp.concatenate([new[rows, None], old[rows, :-1]], 1)
            if xp is np:
                return overwritten(old, rows, longer)
            return xp.where(risen.reshape(-1, *(1,) * (old.ndim - 1)), longer, old)

        return Trail(pushed(self.points, points), pushed(self.heights, heights))


class _Move(NamedTuple):
    """One iteration, as L-BFGS remembers it. `inverse` is 1 / (step · change), or zero if nothing was learned."""

    step: Points
    change: Points
    inverse: Vector


class _Lanes(NamedTuple):
    """Each start's L-BFGS over z, where u = start + width · z."""

    z: Points
    height: Vector
    slope: Points
    direction: Points
    length: Vector  # of the next step, as a multiple of the direction
    active: Mask
    moves: tuple[_Move, ...]
    trail: Trail
    iteration: Count
    evaluations: Count


def climb(
    target: Target,
    starts: Points,
    width: Float[AnyArray, "p"],
    wanted: Any = True,
    tolerance: float = _TOLERANCE,
    allowance: Allowance | None = None,
    trail_length: int = 0,
    memory: int = _MEMORY,
) -> Climbs:
    """L-BFGS (Liu and Nocedal 1989) from every start that is wanted.

    Each iteration is one gradient for each lane, whether it moves on or backtracks. With a line search inside it,
    every lane would wait for the slowest one's.
    """
    xp = namespace(starts)
    most_iterations = min(80 + 8 * len(width), 200)

    def advance(lanes: _Lanes) -> _Lanes:
        step = lanes.length[:, None] * lanes.direction
        points = starts + width[None] * (lanes.z + step)
        height, slope = target.slopes(points, width, lanes.active)
        evaluations = lanes.evaluations + target.cost_of_slopes(height, lanes.active)
        moved = _stepped(lanes, step, height, slope, tolerance, memory)._replace(evaluations=evaluations)
        moved = moved._replace(
            trail=lanes.trail.extended(points, xp.where(moved.height > lanes.height, height, -np.inf))
        )
        if allowance is None:
            return moved
        return _within(moved, (allowance.evaluations - evaluations) / target.gradient_cost)

    def unfinished(lanes: _Lanes) -> Flag:
        # The last tenth are left to Newton's method, rather than keeping all the lanes waiting.
        active = lanes.active.sum(dtype=np.int32)
        going = (10 * active > xp.isfinite(lanes.height).sum()) & (lanes.iteration < most_iterations)
        return (
            going if allowance is None else going & allowance.covers(lanes.evaluations, active * target.gradient_cost)
        )

    zero = xp.zeros_like(starts)
    one = xp.ones(len(starts), starts.dtype)
    moves = () if xp is np else (_Move(zero, zero, 0 * one),) * memory  # a traced loop keeps its shapes
    shape = len(starts), trail_length
    trail = Trail(xp.zeros((*shape, len(width)), starts.dtype), xp.full(shape, -np.inf, starts.dtype))
    first = _Lanes(zero, -np.inf * one, zero, zero, one, (one > 0) & wanted, moves, trail, np.int32(0), np.int32(0))
    lanes = update_while(xp, unfinished, advance, first)
    return Climbs(starts + width[None] * lanes.z, lanes.height, lanes.evaluations, lanes.trail)


def _stepped(lanes: _Lanes, step: Points, height: Vector, slope: Points, tolerance: float, memory: int) -> _Lanes:
    """Take the step where it gained enough, and choose the next: a new direction, a longer step, or a shorter one."""
    xp = namespace(step)
    promised = row_dot(lanes.slope, step)
    improved = height > lanes.height + _ARMIJO * promised
    change = xp.where(improved[:, None], lanes.slope - slope, 0)
    step = xp.where(improved[:, None], step, 0)
    curvature = row_dot(step, change)
    # A slope that has hardly flattened says nothing of the curvature: go further the same way.
    turning = improved & ((curvature > 0.1 * promised) | (promised == 0))
    learned = turning & (curvature > 0)
    moves = (*lanes.moves, _Move(step, change, xp.where(learned, 1 / curvature, 0)))[-memory:]
    unit = xp.where(learned, curvature / row_dot(change, change), 1 / xp.maximum(xp.abs(slope).max(1), 1))
    direction = xp.where(turning[:, None], _newton_direction(slope, moves, unit), lanes.direction)
    parabola = promised / (2 * (promised - (height - lanes.height)))
    retreat = xp.where(parabola > 0.05, xp.minimum(parabola, 0.5), 0.05)
    length = xp.where(turning, 1, lanes.length * xp.where(improved, 4, retreat))
    slope = xp.where(improved[:, None], slope, lanes.slope)
    height = xp.where(improved, height, lanes.height)
    hopeful = length * row_dot(slope, direction) > tolerance
    active = lanes.active & (hopeful | (improved & ~turning))
    return _Lanes(
        lanes.z + step,
        height,
        slope,
        direction,
        length,
        active,
        moves,
        lanes.trail,
        lanes.iteration + 1,
        lanes.evaluations,
    )


def _within(lanes: _Lanes, gradients_left: Any) -> _Lanes:
    """A few climbs that arrive are worth more than many that do not.

    So the last are given up, until the rest can go on for half as long again.
    """
    xp = namespace(lanes.z)
    affordable = xp.maximum(gradients_left / xp.maximum(lanes.iteration / 2, _FEWEST_STEPS), 1)
    given_up = lanes.active & (xp.cumsum(lanes.active) > affordable)
    return lanes._replace(height=xp.where(given_up, -np.inf, lanes.height), active=lanes.active & ~given_up)


def _newton_direction(slope: Points, moves: tuple[_Move, ...], unit: Vector) -> Points:
    """The two-loop recursion (Nocedal 1980)."""
    direction = slope
    shares = []
    for step, change, inverse in reversed(moves):
        shares.append(inverse * row_dot(step, direction))
        direction = direction - shares[-1][:, None] * change
    direction = unit[:, None] * direction
    for (step, change, inverse), share in zip(moves, reversed(shares), strict=True):
        direction = direction + (share - inverse * row_dot(change, direction))[:, None] * step
    return direction
