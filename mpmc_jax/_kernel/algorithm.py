"""The step in BlackJAX's shape, for people who write their own loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from .._base.compiled import compiled
from .._base.devices import at_once, gathered, on_mesh, own_transfers
from .._base.inputs import as_flag, as_key
from .._base.memory import require_memory
from .._base.modules import replace
from .._base.threads import Threads
from .._base.tiles import Part, Swept
from .._mixtures.base import Mixture
from .._results.records import State, StepInfo, describe
from .._targets.density import Density, check_target
from .._targets.derivatives import Differentiable
from .._targets.space import Space
from .cores import in_parts, threads_for, work_of_draw
from .settings import Settings
from .step import draw_step, update_step


class MPMC:
    """The M-PMC kernel: `state = algorithm.init(mixture)`, then `state, info = algorithm.step(key, state)`.

    Args:
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point.
        num_samples: draws in each step.
        args: data for `logdensity_fn`.
        batch_size: points evaluated at once. None chooses.
        keep_samples: return each step's draws as `info.samples` and `info.log_weights`.
        **options: the options of `run` that concern one step: `rao_blackwell`, `defensive`, `defensive_weight`,
            `mesh`, `adapt_nu`, `adapt_components`, `focus`, `tempering`, `shrinkage`, `em_passes`, `like`
            and `quasi`.
    """

    def __init__(
        self,
        logdensity_fn: Callable,
        num_samples: int = 5000,
        args: tuple = (),
        *,
        batch_size: int | None = None,
        keep_samples: bool = False,
        **options: Any,
    ):
        check_target(logdensity_fn, args)
        self._fn, self._args, self._batch_size = logdensity_fn, args, batch_size
        self._keep_samples = as_flag(keep_samples, "keep_samples")
        self._settings = Settings(num_samples, **options)

    @own_transfers
    def init(self, mixture: Mixture, rng_key: Any = None) -> State:
        """The state before any step. BlackJAX's loops pass `rng_key`; it is not used."""
        self._space(mixture)
        return State(mixture, jnp.zeros((), jnp.int32))

    @own_transfers
    def step(self, key: Any, state: State) -> tuple[State, StepInfo]:
        """Draw, weigh and update once."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step; got {type(state).__name__}")
        space, dtype = self._space(state.mixture), state.mixture.alpha.dtype
        density = Density(self._fn, self._args, space, dtype, self._batch_size)
        settings = self._settings.traced(space, dtype)
        key = as_key(key)
        inputs = key, state, density, settings, self._keep_samples
        n = settings.num_samples
        count = threads_for(n, n, state.mixture, density, settings, (key, state.step))
        if not count:
            return on_mesh(_step, settings.mesh, *inputs, heavy=density.is_heavy)
        with Threads(count) as threads:
            swept = in_parts(threads, n, work_of_draw(state.mixture, density), _draw, inputs)()
        return at_once(_step, None, *inputs, swept)

    def _space(self, mixture: Mixture) -> Space:
        space = self._settings.space_for(mixture)
        mixture._require_single("MPMC")
        if self._keep_samples or self._settings.holds_draws(mixture):
            require_memory(self._settings.num_samples, mixture.dim, mixture.alpha.dtype, "num_samples")
        return space


def _draw(
    key: PRNGKeyArray, state: State, density: Density, settings: Settings, keep: bool, part: Part | None
) -> Swept:
    return draw_step(key, settings.proposal(state.mixture, state.step), Differentiable(density), settings, keep, part)


@compiled
def _step(
    key: PRNGKeyArray, state: State, density: Density, settings: Settings, keep: bool, swept: Swept | None = None
) -> tuple[State, StepInfo]:
    swept = _draw(key, state, density, settings, keep, None) if swept is None else swept
    mixture, batch = update_step(swept, settings.proposal(state.mixture, state.step), density, settings)
    info = describe(batch.weights, settings.num_samples, state.mixture, batch.noise)
    if keep and batch.draws is not None:
        u, log_weights = gathered((batch.draws.u, batch.draws.log_weights), settings.mesh)
        info = replace(info, samples=jax.vmap(density.space.position)(u), log_weights=log_weights)
    return State(mixture, state.step + 1), info
