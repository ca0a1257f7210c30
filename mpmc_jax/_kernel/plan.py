"""A request for a run, checked before anything is compiled."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .._base.inputs import as_count, as_flag, check_range
from .._base.memory import require_bytes, require_memory
from .._base.modules import Module, replace
from .._mixtures.base import Mixture
from .._targets.density import Density
from .settings import Settings, as_draw_count


class Plan(Module):
    """A checked request: everything about a run but its key and its starting mixture."""

    density: Any  # a Density, once the rest has been checked
    settings: Settings
    num_steps: int
    num_final_samples: int
    recycle: bool
    tolerance: float | None

    @property
    def num_returned(self) -> int:
        recycled = self.num_steps * self.settings.num_samples if self.recycle else 0
        return self.num_final_samples + recycled


def make_plan(
    logdensity_fn: Callable,
    mixture: Mixture,
    num_samples: int,
    num_steps: int,
    args: tuple,
    replicates: int = 1,
    /,
    *,
    num_final_samples: int | None = None,
    batch_size: int | None = None,
    recycle: bool = False,
    tolerance: float | None = None,
    **options: Any,
) -> Plan:
    settings = Settings(num_samples, **options)
    if tolerance is not None:
        check_range(tolerance, "tolerance", 0, math.inf)
    space = settings.space_for(mixture)
    dtype = mixture.alpha.dtype
    steps = as_count(num_steps, "num_steps", minimum=0)
    final = settings.num_samples if num_final_samples is None else as_draw_count(num_final_samples, "num_final_samples")
    plan = Plan(None, settings, steps, final, as_flag(recycle, "recycle"), tolerance)
    p = mixture.dim
    if recycle:
        option = "num_samples or num_steps, or turn recycle off"
    else:
        option = "num_final_samples (by default, num_samples)"
    if replicates > 1:
        option += ", or pass fewer keys"
    require_memory(replicates * plan.num_returned, p, dtype, option)
    if settings.holds_draws(mixture):
        devices = 1 if settings.mesh is None else settings.mesh.size
        held = math.ceil(settings.num_samples / devices)
        require_memory(held, p, dtype, "num_samples, or turn off tempering, em_passes and focus, which hold the draws")
    stack = math.prod(mixture.alpha.shape[:-1])
    mixture_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(mixture) if eqx.is_array(leaf))
    require_bytes(replicates * plan.num_steps * mixture_bytes / stack, "the history of the mixture", "Lower num_steps")
    density = Density(logdensity_fn, args, space, dtype, batch_size)  # last, since tracing can be slow
    return replace(plan, density=density, settings=settings.traced(space, dtype))
