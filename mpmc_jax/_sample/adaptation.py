"""Rounds of drawing and fitting, until more of them would cost more than they save."""

import math

import jax
import numpy as np
from jaxtyping import Float

from .._fit import fit_mixture
from .._modes import light_nu
from . import stages
from .components import Components
from .periodic import reopen_circles
from .state import Pooled, Score, Step, normalised
from .workspace import CAPACITIES, Workspace

ADAPTATION_SHARE = 0.6  # of the budgets, unless the final draw needs less than the rest
_POOL_ROUNDS = 3
_TEMPERING = 0.1
_EM_PASSES = 3
_NEGLIGIBLE = 1e-7
_MINOR_MODE = math.log(1e-4)
_LOST_SHORTFALL = math.log(20)
_HEAVIEST_NU = 0.3
_ANNEAL_ROUNDS = 40
_INFLATION = 3.0
_GIVEN_DRAWS = 2048  # one size, so that the fit to a warm start's draws compiles once

# Efficiencies, as ESS / N
_EXCELLENT, _GOOD, _FAIR = 0.8, 0.5, 0.3


def widen(work: Workspace) -> None:
    """Start again from a mixture that is wider than the target.

    Shrinking onto a target covers its tails and ridges, which growing out from a mode may never reach.
    """
    state, p = work.state, work.problem.dim
    if state.modes is not None or state.warm is not None:
        state.parked = state.components
    rng = work.rng()
    if state.given is not None:
        draws = work.unconstrained(state.given)[np.resize(rng.permutation(len(state.given)), _GIVEN_DRAWS)]
        fitted = fit_mixture(int(rng.integers(2**31)), work.array(draws), max_components=CAPACITIES[0])
        state.components = Components.of(fitted.alpha, fitted.mu, fitted.chol, light_nu(p))
    else:
        area = state.area.take(np.arange(CAPACITIES[0] // 2) % state.area.size)
        if state.parked is not None:  # the target may lie outside the area, or be wider than it
            mean, chol = state.parked.pooled()
            area = area.joined(Components.of(1, [mean], _INFLATION * chol, light_nu(p) / 2), 0.2)
        offsets = np.einsum("dij,dj->di", area.chol, rng.normal(size=area.mu.shape)) / math.sqrt(p)
        state.components = area._replace(mu=area.mu + offsets)
    state.phase, state.annealed, state.stretch_start, state.pool = "anneal", True, len(state.history), []


def anneal(work: Workspace) -> None:
    state = work.state
    if not _draw_round(work):
        state.components = state.parked or state.components
        return _freeze(work)
    scores = _stretch(work)
    refit(work)
    arrived = scores[-1].perplexity > _GOOD or (scores[-1].ess > 100 and _gain(scores) < 0.05)
    costly = state.parked is not None and sum(score.draws for score in scores) > work.problem.max_evaluations / 10
    if arrived or costly or len(scores) >= _ANNEAL_ROUNDS:
        state.phase, state.stretch_start = "adapt", len(state.history)
        if state.parked is not None:
            state.components, state.parked = state.components.joined(state.parked, 0.5), None
            if scores[-1].perplexity > _FAIR:
                state.components = state.components.reduced(work.capacity(work.num_modes()))
    return None


def adapt(work: Workspace) -> None:
    state = work.state
    while state.level + 1 < len(CAPACITIES) and state.components.size > CAPACITIES[state.level]:
        state.level += 1
    if not _draw_round(work):
        return _freeze(work)
    scores = _stretch(work)
    if _good_enough(work, scores):
        return _freeze(work)
    refit(work)
    poor = min(_FAIR, math.exp(-work.problem.dim / 10))  # mild skew in many dimensions is no reason to start again
    if len(scores) >= 2 and scores[-1].perplexity < poor and not state.annealed:
        state.phase = "widen"
    elif len(scores) >= 6 and state.level == 0 and scores[-1].efficiency < _FAIR:
        state.level, state.stretch_start = 1, len(state.history)
    return None


def _draw_round(work: Workspace) -> bool:
    """False if the budget does not allow another."""
    state, size = work.state, work.round_size()
    recent = state.history[-1].score.efficiency if state.history else 0
    needed = size + 2 * work.problem.target_ess / max(recent, 1e-9)
    if work.allowance(size, ADAPTATION_SHARE) < size and work.allowance(needed) < int(needed):
        size = work.allowance(size, ADAPTATION_SHARE)
        if size < state.batch // 2:
            return False
    drawn = work.draw(state.components, size)
    state.history = [*state.history, Step(Score.of(drawn), state.components)]
    remember(work, Pooled(drawn.u, drawn.log_target, state.components))
    return True


def remember(work: Workspace, pooled: Pooled) -> None:
    size = work.round_size()
    work.state.pool = [*work.state.pool, pooled._replace(u=pooled.u[:size], log_target=pooled.log_target[:size])][
        -_POOL_ROUNDS:
    ]


def _stretch(work: Workspace) -> list[Score]:
    return [step.score for step in work.state.history[work.state.stretch_start :]]


def _gain(scores: list[Score], span: int = 3) -> float:
    """The recent rise of the log perplexity in a round. The ESS is too noisy to show a trend."""
    if len(scores) <= span:
        return math.inf
    best_before = max(score.perplexity for score in scores[:-span])
    return math.log(max(max(score.perplexity for score in scores[-span:]), 1e-300) / max(best_before, 1e-300)) / span


def _good_enough(work: Workspace, scores: list[Score]) -> bool:
    state, last = work.state, scores[-1]
    if last.ess < 100:
        return False
    finishing = work.problem.target_ess / last.efficiency
    # Each failed attempt to finish asks for more rounds before the next.
    if len(scores) <= state.attempts + (state.attempts > 0) and work.allowance(4 * finishing) == int(4 * finishing):
        return False
    if last.efficiency > _EXCELLENT:
        return True
    if last.efficiency > _GOOD:
        return len(scores) > 1 and 2 * _gain(scores, 1) * finishing < last.draws
    typical = last.efficiency >= 0.7 * np.median([score.efficiency for score in scores[-4:]])
    return (
        typical and (last.efficiency > _FAIR or state.level > 0) and _gain(scores) < min(0.03, last.draws / finishing)
    )


def _freeze(work: Workspace) -> None:
    if not reopen_circles(work):
        work.state.phase = "check"


def fit(
    work: Workspace, components: Components, pool: list[Pooled]
) -> tuple[Components, np.ndarray, np.ndarray] | None:
    """The components fitted to the pool, with the points and weights that they were fitted to. None if that fails."""
    dtype, p, size = work.problem.dtype, work.problem.dim, _POOL_ROUNDS * work.round_size()
    pool = pool[-_POOL_ROUNDS:]
    capacity = work.capacity(max(components.size, *(one.components.size for one in pool)))
    padded = pool + pool[-1:] * (_POOL_ROUNDS - len(pool))
    sources = jax.tree.map(
        lambda *leaves: np.stack(leaves), *(one.components.proposal(capacity, dtype) for one in padded)
    )
    counts = np.array([len(one.u) for one in pool] + [0] * (_POOL_ROUNDS - len(pool)))
    u = np.resize(np.concatenate([one.u for one in pool]), (size, p))
    log_target = np.concatenate([*(one.log_target for one in pool), np.full(size - counts.sum(), -np.inf)])
    if not np.isfinite(log_target).any():
        return None
    numbers = map(work.array, (counts, u, log_target, _TEMPERING, p + 5))
    start = components.mixture(capacity, dtype)
    mixture, log_weights = work.call(stages.fit, start, sources, *numbers, np.int32(_EM_PASSES), sharded=True)
    fitted = Components.of(mixture.alpha, mixture.mu, mixture.chol, np.clip(mixture.nu, _HEAVIEST_NU, light_nu(p)))
    alive = np.isfinite(log_weights)
    if fitted.size == 0 or not alive.any():
        return None
    return fitted.take(fitted.alpha > _NEGLIGIBLE), u[alive], normalised(log_weights[alive])


def refit(work: Workspace) -> None:
    """Fit the mixture to the pool, then change the number of its components."""
    state = work.state
    if (outcome := fit(work, state.components, state.pool)) is None:
        return
    fitted, u, weights = outcome
    state.dropped += state.components.size - fitted.size
    last, capacity = state.history[-1].score, work.capacity(fitted.size)
    if state.phase != "anneal" and last.ess > 20 and (lost := lost_modes(work, last.log_evidence)) is not None:
        lost = lost.take(slice(capacity // 4))
        fitted = fitted.reduced(capacity - lost.size).joined(lost, 0.05)
    state.components = _grown(work, fitted, u, weights) if last.efficiency < _EXCELLENT else fitted


def lost_modes(work: Workspace, log_evidence: float) -> Components | None:
    """Modes that the search found, that may hold some mass, and that the mixture has drifted away from."""
    state = work.state
    if state.modes is None:
        return None
    shares = np.array(state.mode_log_masses) + state.modes.dim / 2 * math.log(2 * math.pi) - log_evidence
    heights = np.array(state.mode_log_masses) - state.modes.log_volumes()
    shortfall = heights - state.components.log_prob(state.modes.mu) - log_evidence
    lost = np.flatnonzero((shares > _MINOR_MODE) & (shortfall > _LOST_SHORTFALL))
    return state.modes.take(lost[np.argsort(-shares[lost])]) if len(lost) else None


def _grown(
    work: Workspace, components: Components, u: Float[np.ndarray, "n p"], weights: Float[np.ndarray, "n"]
) -> Components:
    """Split the components that hold the most of the weights' variance, as far as the draws can support."""
    p, capacity = components.dim, work.capacity(components.size)
    affordable = min(int(1 / (weights @ weights) / (3 * (p + 1) * (p + 2) / 2 + 20)), capacity)
    wanted = min(max(components.size // 2, 1), affordable - components.size)
    if wanted <= 0 and components.size > 4 and affordable >= components.size > 2 * work.num_modes():
        wanted = components.size // 8 + 1
        components = components.reduced(components.size - wanted)
    if wanted <= 0:
        return components

    capped = np.minimum(weights, np.sort(weights)[-min(10, len(weights))])
    variance = normalised(np.log(weights * capped))
    picked = work.rng().choice(len(u), 4096, p=variance)
    points = u[picked]
    owners = components.owners(points)
    load = np.bincount(owners, minlength=components.size)
    for d in np.argsort(-load)[:wanted]:
        if load[d] > p:
            y = components.whitened(d, points[owners == d])
            y /= np.sqrt(1 + np.sum(y**2, 1, keepdims=True) / (4 * p))  # so that no far point decides alone
            components = components.split(d, np.linalg.eigh(y.T @ y)[1][:, -1])
    return components
