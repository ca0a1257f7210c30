"""Find modes and the width of the density around them, with gradients or by finite differences. All pure."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from ._target import Density

_MEMORY = 10
_CLIMB_TOLERANCE = 1e-4  # nats still to gain
_POLISH_ROUNDS = 30
_UNDAMPED_ROUNDS = 3
_STEP_FAN = (8.0, 2.0, 1.0, 0.5, 0.2, 0.05, 0.01, 0.001)
_WAYPOINTS = (0.13, 0.41, 0.73)  # uneven, so that a regular grid of modes cannot hide its valleys


def _times(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


def has_gradient(density: Density, point: Float[Array, "p"]) -> bool:
    """Whether JAX can differentiate the density in reverse mode."""
    try:
        jax.eval_shape(jax.grad(lambda u: density.point(u)[0]), point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


def slope_cost(p: int, gradient: bool) -> int:
    """Evaluations in one value with its slopes."""
    return 1 if gradient else p + 1


def polish_cost(p: int, gradient: bool) -> int:
    """Evaluations in one round of `polish`."""
    return (2 * p + 1) * slope_cost(p, gradient) + len(_STEP_FAN)


def basin_cost(lanes: int) -> int:
    return lanes * len(_WAYPOINTS)


class Terrain(eqx.Module):
    """Values and slopes of a density. Each method also returns the evaluations that it made."""

    density: Density
    gradient: bool = eqx.field(static=True)

    def values(self, u: Float[Array, "m p"], wanted: Bool[Array, "m"]) -> tuple[Float[Array, "m"], Int[Array, ""]]:
        wanted = wanted & jnp.isfinite(u).all(1)
        # Compiled code is run on every lane, wanted or not.
        calls = wanted.sum(dtype=jnp.int32) if self.density.is_blackbox else jnp.int32(len(u))
        return self.density(jnp.where(wanted[:, None], u, 0), wanted)[0], calls

    def slopes(
        self, u: Float[Array, "m p"], axes: Float[Array, "p p"], wanted: Bool[Array, "m"]
    ) -> tuple[Float[Array, "m"], Float[Array, "m p"], Int[Array, ""]]:
        """Derivatives along the columns of `axes`. One that is not finite, as on a kink, counts as zero."""
        m, p = u.shape
        if self.gradient:
            wanted = wanted & jnp.isfinite(u).all(1)
            both = jax.value_and_grad(lambda point: self.density.point(point)[0])
            value, gradient = self.density.map(both, jnp.where(wanted[:, None], u, 0))
            value = jnp.where(wanted & jnp.isfinite(value), value, -jnp.inf)
            slope, calls = _times(jnp.where(jnp.isfinite(gradient), gradient, 0), axes), jnp.int32(m)
        else:
            value, first = self.values(u, wanted)
            # The step balances curvature against the rounding of the value and of the point.
            coarseness = (jnp.abs(u) / jnp.abs(axes).max(1)[None]).max(1)
            rounding = jnp.finfo(u.dtype).eps * (1 + jnp.abs(value) + coarseness)
            step = jnp.minimum(4 * jnp.sqrt(rounding), 1)
            nearby = u[:, None] + step[:, None, None] * axes.T[None]
            moved, second = self.values(nearby.reshape(m * p, p), jnp.repeat(jnp.isfinite(value), p))
            slope, calls = (moved.reshape(m, p) - value[:, None]) / step[:, None], first + second
        return value, jnp.where(jnp.isfinite(slope), slope, 0), calls


class _Lane(NamedTuple):
    """One start's L-BFGS, minimising −log density over z, where u = start + width · z."""

    z: Float[Array, "p"]
    loss: Float[Array, ""]
    gradient: Float[Array, "p"]
    direction: Float[Array, "p"]
    step: Float[Array, ""]
    memory: Any
    active: Bool[Array, ""]


def climb(
    terrain: Terrain, starts: Float[Array, "m p"], width: Float[Array, "p"], max_iterations: Any
) -> tuple[Float[Array, "m p"], Float[Array, "m"], Int[Array, ""]]:
    """L-BFGS from every start at once: the end points, their log densities, and the evaluations made.

    Each iteration is one evaluation for each lane, whether it moves on or backtracks. With a line search nested
    under vmap, every lane would pay for the slowest one's.
    """
    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)
    axes = jnp.diag(width)

    def begin(start: Array) -> _Lane:
        zero, one = jnp.zeros_like(start), jnp.ones((), start.dtype)
        return _Lane(zero, jnp.inf * one, zero, zero, one, lbfgs.init(zero), jnp.isfinite(start).all())

    def react(lane: _Lane, loss: Array, gradient: Array) -> _Lane:
        z, descent = lane.z + lane.step * lane.direction, jnp.sum(lane.gradient * lane.direction)
        with jax.default_matmul_precision("highest"):
            scaled, memory = lbfgs.update(gradient, lane.memory, z)
        usable = jnp.sum(scaled * gradient) > 0
        direction = -jnp.where(usable, scaled, gradient / jnp.maximum(jnp.abs(gradient).max(), 1))
        remaining = -jnp.sum(direction * gradient)
        turned = _Lane(z, loss, gradient, direction, jnp.ones_like(loss), memory, remaining > _CLIMB_TOLERANCE)
        # A slope that has hardly flattened says nothing of the curvature: go further the same way.
        extended = lane._replace(z=z, loss=loss, gradient=gradient, step=4 * lane.step)
        parabola = -descent * lane.step / (2 * (loss - lane.loss - descent * lane.step))
        shorter = lane.step * jnp.where(parabola > 0.05, jnp.minimum(parabola, 0.5), 0.05)
        retreated = lane._replace(step=shorter, active=-descent * shorter > _CLIMB_TOLERANCE / 10)

        improved = loss < lane.loss + 1e-4 * lane.step * descent
        steep = (jnp.sum(gradient * lane.direction) < 0.9 * descent) & (descent < 0)
        return _choose(lane.active, _choose(improved, _choose(steep, extended, turned), retreated), lane)

    def advance(carry: tuple) -> tuple:
        lanes, iteration, calls = carry
        trial = starts + width[None] * (lanes.z + lanes.step[:, None] * lanes.direction)
        value, slope, made = terrain.slopes(trial, axes, lanes.active)
        return jax.vmap(react)(lanes, -value, -slope), iteration + 1, calls + made

    def unfinished(carry: tuple) -> Bool[Array, ""]:
        lanes, iteration, _ = carry
        # The last tenth are left to `polish`, rather than keeping all the lanes busy.
        return (10 * lanes.active.sum() > jnp.isfinite(lanes.loss).sum()) & (iteration < max_iterations)

    lanes, _, calls = jax.lax.while_loop(unfinished, advance, (jax.vmap(begin)(starts), jnp.int32(0), jnp.int32(0)))
    return starts + width[None] * lanes.z, -lanes.loss, calls


def climb_iterations(p: int) -> int:
    return min(80 + 8 * p, 400)


def _choose(condition: Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)


class Mode(NamedTuple):
    point: Float[Array, "p"]
    log_density: Float[Array, ""]
    axes: Float[Array, "p p"]  # a square root of the covariance, not triangular
    calls: Int[Array, ""]
    converged: Bool[Array, ""]  # false where the density rises for ever, as down the neck of a funnel


def polish(terrain: Terrain, point: Float[Array, "p"], width: Float[Array, "p"], max_rounds: Any) -> Mode:
    """Newton's method, with the curvature measured one standard deviation to each side.

    That is the Hessian for a Gaussian. Unlike the Hessian, it is also a fair width for a flat top or a kink.
    Each round works in the axes of the one before, which removes any scale or correlation in a few rounds.
    """
    p, dtype = len(point), point.dtype
    fan = jnp.asarray(_STEP_FAN, dtype)
    widest = jnp.finfo(dtype).max ** 0.25

    def advance(carry: tuple) -> tuple:
        mode, done, _ = carry
        probes = mode.point[None] + jnp.concatenate([jnp.zeros((1, p), dtype), mode.axes.T, -mode.axes.T])
        value, slope, calls = terrain.slopes(probes, mode.axes, jnp.ones(2 * p + 1, bool))
        scales, eigenvalues, eigenvectors = _decompose(_secant_curvature(value, slope))

        def root(power: Any) -> Array:
            return (
                _times(eigenvectors * (eigenvalues ** (-power / 2))[None], eigenvectors.T) * (scales**-power)[:, None]
            )

        newton = _times(mode.axes, _times(eigenvectors, _times(slope[0] / scales, eigenvectors) / eigenvalues) / scales)
        trials = mode.point[None] + fan[:, None] * newton[None]
        heights, more = terrain.values(trials, jnp.ones(len(fan), bool))
        gain = heights.max() - value[0]
        # Half steps stop the width of a quartic from bouncing between too wide and too narrow.
        axes = _times(mode.axes, root(jnp.where(done < _UNDAMPED_ROUNDS, 1, 0.5).astype(dtype)))
        sound = jnp.isfinite(axes).all() & (jnp.abs(axes).max() < widest)
        change = jnp.maximum(2 * jnp.abs(jnp.log(scales)).max(), jnp.abs(jnp.log(eigenvalues)).max())
        settled = ~(gain > 0.02) & (change < jnp.where(done < 8, 0.7, 3))
        moved = jnp.where(gain > 0, trials[heights.argmax()], mode.point)
        mode = Mode(
            moved,
            jnp.maximum(heights.max(), value[0]),
            jnp.where(sound, axes, mode.axes),
            mode.calls + calls + more,
            settled & sound,
        )
        return mode, done + 1, settled | ~sound

    # Start narrow, so that the first probes stay on this mode, but wide enough to move the point at all.
    first = jnp.maximum(width / 100, 1e3 * jnp.finfo(dtype).eps * jnp.abs(point))
    start = (
        Mode(point, jnp.array(-jnp.inf, dtype), jnp.diag(first), jnp.int32(0), jnp.array(False)),
        jnp.int32(0),
        jnp.array(False),
    )
    return jax.lax.while_loop(lambda c: ~c[2] & (c[1] < jnp.minimum(max_rounds, _POLISH_ROUNDS)), advance, start)[0]


def _secant_curvature(value: Float[Array, "2*p+1"], slope: Float[Array, "2*p+1 p"]) -> Float[Array, "p p"]:
    """From slopes at the centre and at each end of each axis. An end outside the support is left out."""
    p = slope.shape[1]
    inside = jnp.isfinite(value[1:]).reshape(2, p, 1)
    sides = jnp.stack([slope[:1] - slope[1 : p + 1], slope[p + 1 :] - slope[:1]])
    count = inside.sum(0).astype(slope.dtype)
    curvature = jnp.where(inside, sides, 0).sum(0) / jnp.maximum(count, 1)
    # Of the two estimates of each entry, the larger is the one that ran into a steep wall.
    curvature = jnp.where(jnp.abs(curvature) < jnp.abs(curvature.T), curvature, curvature.T)
    # Against one edge, the slope sets the width. Between two, the axis is simply too long.
    edges = jnp.where(count == 0, 100, jnp.where(count == 1, slope[0][:, None] ** 2, 0))
    return curvature + jnp.where(np.eye(p, dtype=bool), edges, 0)


def _decompose(curvature: Float[Array, "p p"]) -> tuple[Float[Array, "p"], Float[Array, "p"], Float[Array, "p p"]]:
    """Scales, and the eigensystem at a unit diagonal, forced to be positive. A flat axis grows at most 1000-fold."""
    diagonal = np.eye(len(curvature), dtype=bool)
    scales = jnp.sqrt(jnp.clip(jnp.abs(jnp.where(diagonal, curvature, 0)).sum(1), 1e-6, 1e12))
    relative = jnp.maximum(scales, jnp.sqrt(jnp.abs(jnp.where(diagonal, curvature, 0)).sum(1)))
    correlation = jnp.clip(curvature / relative[:, None] / relative[None], -1, 1)
    eigenvalues, eigenvectors = jnp.linalg.eigh(jnp.where(diagonal, 1, jnp.nan_to_num(correlation)))
    return scales, jnp.maximum(jnp.abs(eigenvalues), 1e-6), eigenvectors


def same_basin(
    terrain: Terrain, mode: Mode, ends: Float[Array, "m p"], heights: Float[Array, "m"]
) -> tuple[Bool[Array, "m"], Int[Array, ""]]:
    """Which points reach the mode along a straight line that never dips."""
    m, p = ends.shape
    fractions = jnp.asarray(_WAYPOINTS, ends.dtype)[:, None, None]
    waypoints = (ends[None] + fractions * (mode.point[None] - ends)[None]).reshape(-1, p)
    values, calls = terrain.values(waypoints, jnp.tile(jnp.isfinite(heights), len(_WAYPOINTS)))
    path = jnp.concatenate([heights[None], values.reshape(-1, m), jnp.full((1, m), mode.log_density)])
    slack = 0.01 + 8 * jnp.finfo(ends.dtype).eps * jnp.abs(mode.log_density)
    return (path[1:] >= path[:-1] - slack).all(0), calls


def triangular(axes: Any, xp: Any = jnp) -> Any:
    """The Cholesky factor of axes · axesᵀ, without forming it. `xp` is jax.numpy, or NumPy on the host."""
    factor = xp.linalg.qr(axes.T, mode="r").T
    return factor * xp.where(xp.diagonal(factor) < 0, -1, 1).astype(factor.dtype)[None]


def light_nu(p: int) -> float:
    """Degrees of freedom at which a Student-t proposal for a Gaussian keeps an ESS of about 90%."""
    return 1.5 * p + 5.0
