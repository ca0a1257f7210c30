"""`sample`: the loop over the phases."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from .._blackbox import original_errors
from .._inputs import as_key, is_traced
from .._result import Result
from .._status import UnreliableResultWarning
from . import adaptation, final, missed_mass, search
from .checkpoint import Checkpoint
from .components import Components
from .problem import Problem, make_problem
from .progress import progress_bar
from .state import State
from .warm_start import apply_warm_start
from .workspace import Workspace

# Each call does one round of its phase, and sets the phase that comes next.
_PHASES: dict[str, Callable[[Workspace], None]] = {
    "survey": search.survey,
    "search": search.search,
    "widen": adaptation.widen,
    "anneal": adaptation.anneal,
    "adapt": adaptation.adapt,
    "check": missed_mass.check,
    "draw": final.draw,
}


def sample(
    key: Any,
    logdensity_fn: Callable,
    position: Any,
    args: tuple = (),
    *,
    scale: Any = 2.0,
    bounds: Any = None,
    periodic: Any = None,
    target_ess: float = 10_000,
    max_evaluations: int = 2_000_000,
    max_seconds: float | None = None,
    initial: Any = None,
    gradient: bool | None = None,
    has_aux: bool = False,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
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
        bounds: `(lower, upper)`, each a number or shaped like `position`. Entries may be infinite or None.
        periodic: True where a coordinate wraps round between its bounds: one flag, or shaped like `position`.
        target_ess: stop at this effective sample size.
        max_evaluations: stop at this many evaluations of `logdensity_fn`.
        max_seconds: stop at about this much time, compilation included.
        initial: a warm start: an earlier `Result`, a mixture in flat unconstrained coordinates, or draws.
        gradient: None uses gradients if JAX can take them, and finite differences otherwise.
        has_aux: `logdensity_fn` returns `(value, derived)`, and the derived quantities come back as `result.aux`.
        batch_size: points at which `logdensity_fn` is evaluated at once. None chooses.
        mesh: shard the draws over these devices.
        progress: show a progress bar. None shows one in a terminal or a notebook.
        checkpoint: a file that keeps the work so far. If it exists, the run resumes from it.
    """
    key = as_key(key)
    if is_traced((key, position, args)):
        raise TypeError(
            "sample decides on the host, so it cannot run under jit, vmap or grad. Use laplace and run there"
        )
    problem = make_problem(
        logdensity_fn,
        position,
        args,
        scale=scale,
        bounds=bounds,
        periodic=periodic,
        target_ess=target_ess,
        max_evaluations=max_evaluations,
        max_seconds=max_seconds,
        has_aux=has_aux,
        batch_size=batch_size,
        mesh=mesh,
    )
    state = _fresh_state(key, problem)
    if initial is not None:
        apply_warm_start(state, problem, initial)

    # Infinite and NaN values are expected in the host's arithmetic, and are dealt with where they matter.
    with original_errors() as check_errors, np.errstate(all="ignore"), progress_bar(progress, problem) as show:
        work = Workspace(problem, state, gradient, check_errors)
        with Checkpoint(checkpoint, work) as store:
            while work.state.phase != "done":
                show(work.state)
                _PHASES[work.state.phase](work)
                store.note()
            result = final.assemble(work)
            store.finish(result)
        show(work.state)
    if int(result.status):
        warnings.warn(f"The result is unreliable. {result.message}", UnreliableResultWarning, stacklevel=2)
    return result


def _fresh_state(key: Any, problem: Problem) -> State:
    p = problem.dim
    # A small budget is spent in small batches, so that it still allows several rounds.
    batch = int(np.clip(2 ** int(np.log2(problem.max_evaluations / 16)), 32, 1024))
    placeholder = Components.of(1, np.zeros((1, p)), np.eye(p), 1)
    return State(
        seed=np.asarray(jax.random.key_data(key)).tolist(),
        batch=batch if problem.mesh is None else max(batch, 32 * problem.mesh.size),
        cut=np.zeros(p) if problem.bounds is None else np.asarray(problem.bounds.cut, float),
        components=placeholder,
        area=placeholder,
        fault_counts=np.zeros(2, np.int64),
        fault_points=np.zeros((2, p)),
    )
