"""A starting mixture from the modes of a density, as one pure function."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._blackbox import original_errors
from ._inputs import as_count, as_key, is_traced
from ._mixtures.elliptical import StudentTMixture
from ._modes import Terrain, climb, climb_iterations, has_gradient, light_nu, polish, same_basin, triangular
from ._noise import Noise
from ._space import Layout, Space
from ._target import Target, check_gradient


def laplace(
    key: Any,
    logdensity_fn: Callable,
    position: Any,
    args: tuple = (),
    *,
    scale: Any = 2.0,
    num_starts: int = 16,
    max_components: int = 4,
    gradient: bool | None = None,
    batch_size: int | None = None,
) -> StudentTMixture:
    """A Student-t component at each mode that a multi-start search finds, weighted by Laplace's approximation.

    Pure, so `vmap` works over datasets. No gradient flows through it. Components that are not needed have alpha = 0.
    If no start has a finite density, the mixture is one component that covers the region searched.

    Args:
        key: a JAX key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point.
        position: the centre of the search. For a pytree, the mixture is over its flattened leaves: pass
            `like=position` to `run`.
        args: data for `logdensity_fn`.
        scale: the width of the search, as a number or shaped like `position`.
        num_starts: starts of L-BFGS. The first is `position` itself.
        max_components: the size of the mixture. The highest modes come first.
        gradient: None uses gradients if JAX can take them, and finite differences otherwise.
        batch_size: points evaluated at once. None chooses.
    """
    layout, centre = Layout.of(position)
    if not is_traced(centre) and not np.isfinite(centre).all():
        raise ValueError(f"position must be finite; got {position}")
    target = Target(logdensity_fn, args, Space(layout), batch_size=batch_size)
    width: Any = layout.widths(scale).astype(centre.dtype)
    sizes = as_count(num_starts, "num_starts"), as_count(max_components, "max_components")
    with original_errors():
        return _laplace(as_key(key), target, centre, width, *sizes, gradient)


@eqx.filter_jit
def _laplace(
    key: PRNGKeyArray,
    target: Target,
    centre: Float[Array, "p"],
    width: Float[Array, "p"],
    num_starts: int,
    size: int,
    gradient: bool | None,
) -> StudentTMixture:
    p, dtype = len(centre), centre.dtype
    centre = jax.lax.stop_gradient(centre)
    density = target.trace(dtype).frozen()
    terrain = Terrain(density, check_gradient(gradient, lambda: has_gradient(density, centre)))
    offsets = Noise(key, jnp.arange(num_starts, dtype=jnp.uint32), dtype).normal(p).at[0].set(0)
    ends, heights, _ = climb(terrain, centre[None] + width[None] * offsets, width, climb_iterations(p))

    def add_highest(carry: tuple) -> tuple:
        count, heights, log_mass, mu, chol = carry
        best = heights.argmax()
        mode = polish(terrain, ends[best], width, np.inf)
        factor = triangular(mode.axes)
        gaps = jax.scipy.linalg.solve_triangular(factor, (mu - mode.point[None]).T, lower=True)
        mass = mode.log_density + jnp.log(jnp.diagonal(factor)).sum()
        new = jnp.isfinite(mass) & ~((jnp.sum(gaps**2, 0) < 1) & jnp.isfinite(log_mass)).any()
        heights = jnp.where(same_basin(terrain, mode, ends, heights)[0], -jnp.inf, heights).at[best].set(-jnp.inf)
        found = jax.tree.map(
            lambda slots, value: jnp.where(new, slots.at[count].set(value), slots),
            (log_mass, mu, chol),
            (mass, mode.point, factor),
        )
        return count + new, heights, *found

    region = jnp.full(size, -jnp.inf, dtype), jnp.tile(centre, (size, 1)), jnp.tile(jnp.diag(width), (size, 1, 1))
    count, _, log_mass, mu, chol = jax.lax.while_loop(
        lambda carry: (carry[0] < size) & jnp.isfinite(carry[1]).any(), add_highest, (jnp.int32(0), heights, *region)
    )
    alpha = jax.nn.softmax(jnp.where(count > 0, log_mass, log_mass.at[0].set(0)))
    return jax.lax.stop_gradient(StudentTMixture(alpha, mu, chol, light_nu(p)))
