"""`sample`: its arguments, and the loop over its stages."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from .._base.devices import automatic_mesh
from .._base.inputs import as_flag, as_key, is_traced
from .._base.memory import require_memory
from .._results.result import Result, warn_unless_reliable
from .._targets.blackbox import Blackbox, on_host
from .._targets.density import Density
from .._targets.gradient_check import require_true_gradient
from .._targets.host import Compiled, Direct, Target
from .._targets.space import Space
from .budget import DEFAULT_ESS, Budget
from .checkpoint import Checkpoint, Converted
from .draw import assemble
from .engine import COPIES, Engine
from .problem import Problem
from .progress import Progress, progress_bar
from .region import Region
from .schedule import advance
from .start import WithPrior, read_initial


def sample(
    key: Any,
    logdensity_fn: Callable,
    position: Any,
    args: tuple = (),
    *,
    scale: Any = 2.0,
    bounds: Any = None,
    periodic: Any = None,
    target_ess: float = DEFAULT_ESS,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    initial: Any = None,
    gradient: bool | None = None,
    quasi: bool = True,
    has_aux: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    callback: Callable[[Progress], Any] | None = None,
) -> Result:
    """Weighted draws and the evidence of an unnormalised density, with nothing to tune.

    It finds the modes, adapts a Student-t mixture, looks for mass that the mixture misses, and then draws afresh.
    If a check fails, `result.reliable` is false and an `UnreliableResultWarning` gives the cause and a remedy.

    Args:
        key: a JAX key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point.
        position: a rough starting point: an array, or any pytree of arrays. Its dtype is the dtype of the whole run.
        args: data for `logdensity_fn`. Arrays are traced, so new values never recompile.
        scale: the rough width of the region to search around `position`: a number, or shaped like it.
        bounds: `(lower, upper)`, each a number or shaped like `position`, or SciPy's list of pairs.
            Entries may be infinite or None. Equal bounds fix a coordinate.
        periodic: True where a coordinate wraps round between its bounds: one flag, or shaped like `position`.
        target_ess: stop at this effective sample size.
        max_evaluations: stop at this many evaluations of `logdensity_fn`, each with or without its gradient.
            None allows 2 million. For a wide model with gradients it allows 20 million, or 200 million if its effects
            have several modes.
        max_seconds: stop at about this much time, compilation included.
        initial: a warm start: an earlier `Result`, a mixture in flat unconstrained coordinates, or draws.
        gradient: None uses gradients if JAX can take them, and finite differences otherwise.
        quasi: draw scrambled Sobol points, which make estimates more precise. False gives independent draws.
        has_aux: `logdensity_fn` returns `(value, derived)`, and the derived quantities come back as `result.aux`.
        batch_size: points at which `logdensity_fn` is evaluated at once. None chooses.
        mesh: shard the draws over these devices.
        progress: show a progress bar. None shows one in a terminal or a notebook.
        checkpoint: a file that keeps the work so far. If it exists, the run resumes from it.
        callback: called after each round with the `stage`, `num_evaluations`, `ess`, `log_evidence` and
            `log_evidence_se` so far, as attributes of its one argument. A true return ends the run.
    """
    key = as_key(key)
    if is_traced((key, position, args)):
        raise TypeError(
            "sample decides on the host, so it cannot run under jit, vmap or grad. Use laplace and run there"
        )
    region, budget = Region.of(position, scale, bounds, periodic), Budget(target_ess, max_evaluations, max_seconds)
    dtype, p = region.position.dtype, len(region.position)
    draws = min(math.ceil(budget.target_ess), budget.max_evaluations)
    require_memory(COPIES * draws, p, float, "target_ess or max_evaluations")
    mesh = None if mesh is None else automatic_mesh(mesh)
    if mesh is not None and mesh.is_multi_process and max_seconds is not None:
        raise ValueError("max_seconds cannot be used across hosts, whose clocks would disagree. Use max_evaluations")

    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument; got {type(callback).__name__}")
    box = dataclasses.replace(logdensity_fn, has_aux=bool(has_aux)) if isinstance(logdensity_fn, Blackbox) else None

    def target_in(space: Space) -> Target:
        if box and (mesh is None or has_aux):
            return Direct(box, args, space, dtype, batch_size, gradient)
        return Compiled(Density(logdensity_fn, args, space, dtype, batch_size, has_aux), gradient, mesh)

    engine = Engine(key, target_in, region, budget, as_flag(quasi, "quasi"))
    file = Checkpoint(checkpoint, engine, has_aux)
    # Infinite and NaN values are expected in the host's arithmetic, and are dealt with where they matter.
    with np.errstate(all="ignore"), progress_bar(progress, budget) as show, file:
        work = file.resume(read_initial(engine, initial))
        if box and engine.target.has_gradient and work.search is None:
            require_true_gradient(
                box, on_host(args), engine.region.space, *engine.region.centre_and_width(), budget.pay
            )
        show(work)
        file.note(work)
        while (further := advance(engine, work)) is not None:
            show(work := further)
            file.note(work)
            if callback is not None and not budget.called_off and callback(Progress.of(work, budget)):
                budget.call_off()
        result = file.finish(assemble(engine, *work))  # type: ignore[arg-type]
    warn_unless_reliable(result, "The result")
    return result


def solve(key: Any, problem: Problem, *, initial: Any = None, checkpoint: Any = None, **options: Any) -> Result:
    """`sample` for a problem. It returns the reported result, and warns if that is unreliable."""
    initial = initial if problem.prior_draws is None else WithPrior(problem.prior_draws, initial)
    checkpoint = Converted(checkpoint, problem.report, problem.example)
    return sample(key, *problem.inputs, initial=initial, checkpoint=checkpoint, **problem.options, **options)
