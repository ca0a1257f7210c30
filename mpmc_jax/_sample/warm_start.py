"""Read `initial`: an earlier result, a mixture, or draws."""

from typing import Any

import jax
import numpy as np

from .._mixtures.base import Mixture
from .._mixtures.elliptical import GaussianMixture, StudentTMixture
from .._modes import light_nu
from .._result import Result
from .._space import Space
from .components import Components
from .problem import Problem
from .state import State, normalised
from .workspace import CAPACITIES

_DRAWS = 2048


def apply_warm_start(state: State, problem: Problem, initial: Any) -> None:
    rng = np.random.default_rng(state.seed)
    if isinstance(initial, Result):
        initial._require_single("initial")
        if not np.isfinite(initial.log_weights).any():
            raise ValueError(f"initial must be a result with some weight; got one that failed. {initial.message}")
        source = initial._sources[0]
        if len(initial._sources) == 1 and source.proposals is not None and _same_coordinates(source.space, problem):
            if source.space.bounds is not None:
                state.cut, state.cut_chosen = np.asarray(source.space.bounds.cut, float), True
            return _from_mixture(state, problem, initial.mixture, rng)
        chosen = rng.choice(len(initial.log_weights), _DRAWS, p=normalised(np.asarray(initial.log_weights)))
        draws = jax.tree.map(lambda leaf: np.asarray(leaf)[chosen], initial.samples)
        return _from_draws(state, problem, draws, rng, strict=False)
    if isinstance(initial, Mixture):
        return _from_mixture(state, problem, initial, rng)
    return _from_draws(state, problem, initial, rng, strict=True)


def _same_coordinates(space: Space, problem: Problem) -> bool:
    ours, theirs = problem.bounds, space.bounds
    if type(space) is not Space or space.layout.size != problem.dim:
        return False
    if ours is None or theirs is None:
        return ours is theirs
    return all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in ("lower", "upper", "periodic"))


def _from_mixture(state: State, problem: Problem, mixture: Mixture, rng: np.random.Generator) -> None:
    mixture._require_single("initial")
    if mixture.dim != problem.dim:
        raise ValueError(f"initial must have position's {problem.dim} dimensions; got a mixture with {mixture.dim}")
    if isinstance(mixture, GaussianMixture | StudentTMixture):
        nu = mixture.nu if isinstance(mixture, StudentTMixture) else light_nu(problem.dim)
        state.warm = Components.of(mixture.alpha, mixture.mu, mixture.chol, nu).reduced(CAPACITIES[-1])
    else:
        u = mixture.sample(int(rng.integers(2**31)), _DRAWS).astype(problem.dtype)
        state.given = np.asarray(jax.vmap(problem.target_at(state.cut).space.constrain)(u)[0], float)


def _from_draws(state: State, problem: Problem, draws: Any, rng: np.random.Generator, strict: bool) -> None:
    layout = problem.target.space.layout
    x = np.asarray(layout.flatten(draws, "initial"), float)
    if len(x) == 0 or not np.isfinite(x).all():
        raise ValueError(
            f"initial must hold at least one draw, all finite; got {len(x)} with {np.sum(~np.isfinite(x))} bad values"
        )
    if problem.bounds is not None:
        outside = ((x < problem.bounds.lower) | (x > problem.bounds.upper)) & ~problem.bounds.periodic
        if strict and outside.any():
            row, column = np.argwhere(outside)[0]
            raise ValueError(f"initial must lie within bounds; got {x[row, column]} for {layout.names()[column]}")
        x = x[~outside.any(1)]
    if len(x):
        state.given = x[rng.permutation(len(x))[: 8 * _DRAWS]]
