"""The step in BlackJAX's shape, for people who write their own loop."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from ._blackbox import original_errors
from ._inputs import as_args, as_flag, as_key
from ._memory import require_memory
from ._mixtures.base import Mixture, replace
from ._settings import Settings
from ._step import StepInfo, describe, step
from ._target import Target
from ._tiles import gathered, on_mesh


class State(eqx.Module):
    """What is carried between steps: the current proposal, and the step count that a schedule reads."""

    mixture: Mixture
    step: Int[Array, ""]


class MPMC:
    """The M-PMC kernel: `state = algorithm.init(mixture)`, then `state, info = algorithm.step(key, state)`.

    Args:
        logdensity_fn: `logdensity_fn(position, *args)`, the unnormalised log density of one point.
        num_samples: draws in each step.
        args: data for `logdensity_fn`.
        batch_size: points evaluated at once. None chooses.
        keep_samples: return each step's draws as `info.samples` and `info.log_weights`.
        **options: the options of `run` that concern one step: `rao_blackwell`, `defensive`, `defensive_weight`,
            `mesh`, `adapt_nu`, `adapt_components`, `focus`, `tempering`, `shrinkage`, `em_passes` and `like`.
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
        self._fn, self._args, self._batch_size = logdensity_fn, as_args(args), batch_size
        self._keep_samples = as_flag(keep_samples, "keep_samples")
        self._settings = Settings(num_samples, **options)

    def init(self, mixture: Mixture, rng_key: Any = None) -> State:
        """The state before any step. BlackJAX's loops pass `rng_key`; it is not used."""
        self._target(mixture)
        return State(mixture, jnp.zeros((), jnp.int32))

    def step(self, key: Any, state: State) -> tuple[State, StepInfo]:
        """Draw, weigh and update once."""
        if not isinstance(state, State):
            raise TypeError(f"state must come from init or step; got {type(state).__name__}")
        target, settings = self._target(state.mixture), self._settings
        with original_errors():
            return on_mesh(_step, settings.mesh, as_key(key), state, target, settings, self._keep_samples)

    def _target(self, mixture: Mixture) -> Target:
        space = self._settings.space_for(mixture)
        mixture._require_single("MPMC")
        if self._keep_samples or self._settings.holds_draws(mixture):
            require_memory(self._settings.num_samples, mixture.dim, mixture.alpha.dtype, "num_samples")
        return Target(self._fn, self._args, space, batch_size=self._batch_size)


@eqx.filter_jit
def _step(key: PRNGKeyArray, state: State, target: Target, settings: Settings, keep: bool) -> tuple[State, StepInfo]:
    density = target.trace(state.mixture.alpha.dtype)
    mixture, _, batch = step(key, settings.proposal(state.mixture, state.step), density, target.space, settings, keep)
    info = describe(batch.weights, settings.num_samples, state.mixture)
    if keep and batch.draws is not None:
        u, log_weights = gathered((batch.draws.u, batch.draws.log_weights), settings.mesh)
        info = replace(info, samples=jax.vmap(target.space.position)(u), log_weights=log_weights)
    return State(mixture, state.step + 1), info
