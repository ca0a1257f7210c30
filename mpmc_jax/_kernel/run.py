"""`run`: a fixed schedule of steps and a final draw, as one pure function."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from .._base.compiled import joined_inputs, split_inputs
from .._base.devices import own_transfers, repeatable
from .._base.inputs import as_key
from .._base.snapshot import Latest
from .._mixtures.base import Mixture
from .._results.result import Result
from .cores import RunInThreads, is_small, threads_for
from .loop import execute
from .plan import Plan, make_plan

_LATEST: Latest[Result] = Latest()


@own_transfers
def run(
    key: Any,
    logdensity_fn: Callable,
    mixture: Mixture,
    num_samples: int = 5000,
    num_steps: int = 20,
    args: tuple = (),
    *,
    rao_blackwell: bool = True,
    defensive: Mixture | None = None,
    defensive_weight: float | Callable = 0.1,
    num_final_samples: int | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    adapt_nu: bool = False,
    adapt_components: bool = True,
    focus: Callable | None = None,
    recycle: bool = False,
    tolerance: float | None = None,
    tempering: float | None = None,
    shrinkage: float | None = None,
    em_passes: int = 1,
    like: Any = None,
    quasi: bool = False,
) -> Result:
    """Adapt a mixture for `num_steps` steps, then draw afresh from it. With no options, the paper's Algorithm 1.

    Pure: it works under jit, vmap, scan and grad, and reports trouble in `Result.status`, never by warning.

    Args:
        key: a JAX key or an integer seed.
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point of shape (p,).
        mixture: the starting proposal. Its dtype is the dtype of the whole run.
        num_samples: draws in each step.
        num_steps: updates of the mixture. Zero gives plain importance sampling.
        args: data for `logdensity_fn`. Arrays are traced, so new values never recompile.
        rao_blackwell: update every component from every draw. False is the paper's plain update.
        defensive: a fixed mixture, of any family, that always gets a share of the draws.
        defensive_weight: that share, as a number or an optax schedule of the step count.
        num_final_samples: size of the returned draw. By default `num_samples`.
        batch_size: points at which `logdensity_fn` is evaluated at once. None chooses.
        mesh: shard the draws over these devices.
        adapt_nu: learn each Student-t component's degrees of freedom.
        adapt_components: False adapts only the weights `alpha`.
        focus: a function h of one sample. Adapt to |h − π(h)| π, which is best for estimating π(h).
        recycle: return every step's draws, weighted against the average of all the proposals.
        tolerance: stop adapting once the perplexity changes by less than this fraction twice in a row.
        tempering: fit to weights flattened just enough to keep their ESS above this fraction of the draws.
        shrinkage: in each update, a component's previous value counts as this many draws.
        em_passes: EM passes over each step's draws.
        like: a pytree with p numbers. Positions and samples then have its structure.
        quasi: draw scrambled Sobol points, which make estimates more precise, in place of independent ones.
    """
    options = {name: value for name, value in locals().items() if name in run.__kwdefaults__}  # type: ignore[operator]
    key = as_key(key)

    def prepare() -> Callable[[list], Result]:
        return _prepared(key, mixture, make_plan(logdensity_fn, mixture, num_samples, num_steps, args, **options))

    parts, structure = jax.tree.flatten(defensive)
    sources = logdensity_fn, args, num_samples, num_steps, options | {"defensive": parts, "mesh": None}
    return _LATEST.call(sources, (key, mixture), prepare, others=(structure, mesh))


def _prepared(key: PRNGKeyArray, mixture: Mixture, plan: Plan) -> Callable[[list], Result]:
    """The run, as a function of the arrays in a key and a mixture that are shaped as these are."""
    mixture._require_single("run")
    density, settings = plan.density, plan.settings
    per_step = settings.num_samples if plan.num_steps > 0 else 0
    at_a_time = max(per_step, plan.num_final_samples)
    in_all = per_step * plan.num_steps + plan.num_final_samples
    threads = threads_for(at_a_time, in_all, mixture, density, settings, key)
    if threads:
        run, (static, _) = RunInThreads(key, mixture, plan, threads), split_inputs((key, mixture))
        return lambda arrays: run(*joined_inputs(static, arrays))
    small = is_small(at_a_time, mixture, density)
    return repeatable(_execute, settings.mesh, (plan,), (key, mixture), density.is_heavy, small)


def _execute(plan: Plan, key: PRNGKeyArray, mixture: Mixture) -> Result:
    return execute(key, mixture, plan)
