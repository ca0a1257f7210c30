"""What `sample` was asked: the target, the region to search and the limits, checked."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Float

from .._inputs import as_count, check_range
from .._memory import require_memory
from .._mixtures.base import replace
from .._space import Bounds, Layout, Space
from .._target import Target
from .._tiles import automatic_mesh

MIN_EVALUATIONS = 100


@dataclasses.dataclass(frozen=True)
class Problem:
    target: Target
    position: Float[np.ndarray, "p"]  # flat, in the user's coordinates, strictly inside the bounds
    scale: Float[np.ndarray, "p"]
    target_ess: float
    max_evaluations: int
    max_seconds: float
    mesh: Mesh | None

    @property
    def dim(self) -> int:
        return len(self.position)

    @property
    def dtype(self) -> np.dtype:
        return self.position.dtype

    @property
    def bounds(self) -> Bounds | None:
        return self.target.space.bounds

    def target_at(self, cut: Float[np.ndarray, "p"]) -> Target:
        """The target with its periodic coordinates opened at `cut`."""
        if self.bounds is None:
            return self.target
        bounds = replace(self.bounds, cut=cut.astype(self.dtype))
        return replace(self.target, space=Space(self.target.space.layout, bounds))


def make_problem(
    logdensity_fn: Callable,
    position: Any,
    args: tuple,
    *,
    scale: Any,
    bounds: Any,
    periodic: Any,
    target_ess: float,
    max_evaluations: int,
    max_seconds: float | None,
    has_aux: bool,
    batch_size: int | None,
    mesh: Mesh | None,
) -> Problem:
    layout, flat = Layout.of(position)
    start, widths = np.asarray(flat), layout.widths(scale)
    if not np.isfinite(start).all():
        raise ValueError(f"position must be finite; got {_first(~np.isfinite(start), layout, start)}")
    box = _make_bounds(layout, bounds, periodic, start)
    check_range(target_ess, "target_ess", 1, math.inf)
    budget = as_count(max_evaluations, "max_evaluations", MIN_EVALUATIONS)
    if max_seconds is not None and max_seconds != math.inf:
        check_range(max_seconds, "max_seconds", 0, math.inf)
    require_memory(min(math.ceil(target_ess), budget), len(start), start.dtype, "target_ess or max_evaluations")
    mesh = None if mesh is None else automatic_mesh(mesh)
    if mesh is not None and mesh.is_multi_process and max_seconds is not None:
        raise ValueError("max_seconds cannot be used across hosts, whose clocks would disagree. Use max_evaluations")
    return Problem(
        Target(logdensity_fn, args, Space(layout, box), has_aux, batch_size),
        start if box is None else _inside(start, widths, box),
        widths,
        float(target_ess),
        budget,
        math.inf if max_seconds is None else float(max_seconds),
        mesh,
    )


def _make_bounds(layout: Layout, bounds: Any, periodic: Any, start: np.ndarray) -> Bounds | None:
    if bounds is None:
        bounds = (None, None)
    if isinstance(bounds, jax.Array | np.ndarray) and bounds.ndim:
        bounds = list(np.asarray(bounds))
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or shaped like position; got {bounds!r:.80}"
        )
    lower = layout.spread(bounds[0], "the lower of bounds", -math.inf).astype(start.dtype)
    upper = layout.spread(bounds[1], "the upper of bounds", math.inf).astype(start.dtype)
    wraps = layout.spread(periodic, "periodic", 0)
    if not np.isin(wraps, (0, 1)).all():
        raise ValueError(f"periodic must be True or False for each coordinate; got {periodic!r:.80}")
    wraps = wraps.astype(bool)
    if (wrong := ~(lower < upper)).any():
        raise ValueError(f"bounds must have lower < upper; got {_first(wrong, layout, lower, upper)}")
    if (wrong := wraps & ~np.isfinite(upper - lower)).any():
        raise ValueError(f"a periodic coordinate needs finite bounds; got {_first(wrong, layout, lower, upper)}")
    if (wrong := (start < lower) | (start > upper)).any():
        i = wrong.argmax()
        raise ValueError(
            f"position must lie within bounds; got {_first(wrong, layout, start)}, outside [{lower[i]}, {upper[i]}]"
        )
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    cut = np.zeros_like(start)  # opposite the start
    cut[wraps] = ((start - lower)[wraps] / (upper - lower)[wraps] + 0.5) % 1
    return Bounds(lower, upper, wraps, cut)  # type: ignore[arg-type]


def _inside(start: np.ndarray, scale: np.ndarray, box: Bounds) -> np.ndarray:
    """A start that lies on a bound moves a little way in."""
    lower, upper = np.asarray(box.lower), np.asarray(box.upper)
    margin = np.where(box.periodic, 0, np.minimum(scale, upper - lower) / 10)
    return (start + margin * (start == lower) - margin * (start == upper)).astype(start.dtype)


def _first(wrong: np.ndarray, layout: Layout, *values: np.ndarray) -> str:
    i = int(wrong.argmax())
    return f"{' and '.join(str(value[i]) for value in values)} for {layout.names()[i]}"
