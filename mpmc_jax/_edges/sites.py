"""A result that was sampled in one set of coordinates, as a result in the parameters that its user knows."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import AnyArray, Vector, namespace, rounded
from .._base.inputs import is_traced
from .._base.modules import replace
from .._results.compare import layout_of_draws
from .._results.result import Result
from .._targets.bounds import Bounds
from .._targets.faults import Faults
from .._targets.space import SiteSpace
from .tracing import frozen, known

# From points that are flat in the sampler's coordinates to points that are flat in the user's.
Locate = Callable[[Float[AnyArray, "2 q"]], Float[AnyArray, "2 p"]]


def in_sites(result: Result, sites: PyTree, log_density: Vector, ends: Bounds, locate: Locate) -> Result:
    """`ends` are flat in those parameters, and `locate` finds in them where the log density was NaN and +inf."""
    layout = layout_of_draws(sites)
    dtype = result.log_weights.dtype
    has_ends = is_traced(ends) or np.isfinite([ends.lower, ends.upper]).any()
    space = SiteSpace(layout, rounded(frozen(ends), dtype) if has_ends else None)

    sampled = known(result.log_density)
    log_density = known(log_density)
    xp = namespace(sampled, log_density)
    log_density = xp.where(xp.isfinite(sampled), log_density, -np.inf).astype(dtype)
    faulty = _faulty_points(result._faults, locate, layout.size).astype(dtype)

    space, log_density, faulty = jax.device_put((space, log_density, faulty))
    return replace(
        result,
        samples=sites,
        log_density=log_density,
        _faults=replace(result._faults, points=faulty),
        _sources=tuple(replace(source, space=space, sampled_in=source.space) for source in result._sources),
    )


def _faulty_points(faults: Faults, locate: Locate, size: int) -> Float[AnyArray, "2 p"]:
    found = known(faults.counts).any()
    if not is_traced(found) and not found:  # `locate` may have to compile
        return np.zeros((2, size))
    points = known(frozen(locate(known(faults.points))))
    return namespace(found, points).where(found, points, 0)
