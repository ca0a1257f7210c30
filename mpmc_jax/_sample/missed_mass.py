"""Look for mass that the frozen mixture misses, which its own draws cannot show.

Markov chains, drawn towards large weights, find places that the proposal all but ignores. A second proposal, centred
there, then measures by importance sampling how much those places hold.
"""

import math

import numpy as np
from jaxtyping import Float

from .._modes import light_nu
from . import stages
from .adaptation import ADAPTATION_SHARE, refit, remember
from .components import Components
from .state import Pooled, normalised
from .workspace import CAPACITIES, Workspace, capacity_for

_CHAINS = 64
_STEP_RANGE = (24, 600)
_MIN_STEPS = 4
_TOLERATED_MASS = 0.003
_TOLERATED_VARIANCE = 0.03  # of any coordinate


def check(work: Workspace) -> None:
    state = work.state
    state.phase, state.checked, state.missed = "draw", False, False
    if not state.pool or state.history[-1].score.ess == 0:
        return
    last, size = state.history[-1].score, state.batch
    wanted = np.clip(0.1 * state.evaluations / _CHAINS, *_STEP_RANGE)
    steps = (work.allowance(_CHAINS * wanted + size, (1 + ADAPTATION_SHARE) / 2 + 0.1) - size) // _CHAINS
    if steps < _MIN_STEPS:
        return
    state.checked = True
    if state.noisy:  # chains would stick wherever the noise happened to be large
        return

    u = state.pool[-1].u
    log_weights = _log_weights(work, state.pool[-1].components, u, state.pool[-1].log_target)
    # Where a weight is this large, mass of _TOLERATED_MASS would get no more than one of the final draws.
    final_draws = min(max(work.problem.target_ess, 10_000) / last.efficiency, work.problem.max_evaluations)
    threshold = math.log(max(_TOLERATED_MASS * final_draws, 10 / last.efficiency))
    suspects = _scout(work, u, log_weights, last.log_evidence, threshold, steps)
    if suspects is None:
        return

    drawn = work.draw(suspects, size)
    ignored = _log_weights(work, state.components, drawn.u, drawn.log_target) - last.log_evidence > threshold
    masses = np.exp(np.minimum(drawn.log_weights[ignored] - last.log_evidence, 50)) / len(drawn.u)
    weights = normalised(log_weights)
    mean = weights @ u
    variance = np.max(masses @ (drawn.u[ignored] - mean) ** 2 / (weights @ (u - mean) ** 2))
    state.missed = bool(masses.sum() > _TOLERATED_MASS or variance > _TOLERATED_VARIANCE)
    if state.missed and retry(work):
        remember(work, Pooled(drawn.u, drawn.log_target, suspects))
        cover(work, suspects, float(np.clip(masses.sum(), 0.05, 0.5)))


def retry(work: Workspace) -> bool:
    """Go back to adapting, if there is room for that and for another final draw."""
    state, size = work.state, 2 * work.round_size()
    needed = int(size + 1.5 * work.problem.target_ess / max(state.history[-1].score.efficiency, 1e-9))
    if work.allowance(size, ADAPTATION_SHARE) < size and work.allowance(needed) < needed:
        return False
    state.attempts += 1
    state.phase, state.stretch_start, state.finals = "adapt", len(state.history), []
    if state.attempts > 1:
        state.level = max(state.level, 1)
    return True


def cover(work: Workspace, additions: Components, share: float) -> None:
    state = work.state
    room = max(CAPACITIES[state.level], capacity_for(state.components.size + 4))
    additions = additions.reduced(max(room // 4, 1))
    state.components = state.components.reduced(room - additions.size).joined(additions, share)
    refit(work)


def seeded_at(components: Components, points: Float[np.ndarray, "n p"], widths: Float[np.ndarray, "n"]) -> Components:
    """A component at each point, shaped like the one that is nearest."""
    factors = components.chol[components.owners(points)] * widths[:, None, None]
    return Components.of(1, points, factors, light_nu(components.dim) / 2)


def _log_weights(work: Workspace, components: Components, u: np.ndarray, log_target: np.ndarray) -> np.ndarray:
    proposal = components.proposal(capacity_for(components.size), work.problem.dtype)
    pieces = np.resize(u, (math.ceil(len(u) / work.state.batch), work.state.batch, u.shape[1]))
    log_q = np.concatenate([work.call(stages.log_proposal, proposal, piece) for piece in pieces])
    return np.nan_to_num(log_target - log_q[: len(u)], nan=-np.inf, posinf=np.inf, neginf=-np.inf)


def _scout(
    work: Workspace, u: np.ndarray, log_weights: np.ndarray, log_evidence: float, threshold: float, steps: int
) -> Components | None:
    """Components at the chains that ended on a weight above the threshold."""
    state, rng = work.state, work.rng()
    components = state.components
    modes = np.empty((0, components.dim))
    if state.modes is not None:  # in case the adaptation has lost one
        plausible = np.array(state.mode_log_masses) + components.dim / 2 * math.log(2 * math.pi) > log_evidence - 10
        lost = state.modes.mu[plausible & (components.squared_distances(state.modes.mu).min(0) > 2 * components.dim + 4)]
        modes = rng.permutation(lost)[: _CHAINS // 4]
    heaviest = u[np.argsort(-log_weights)[: _CHAINS // 2]]
    starts = np.concatenate([modes, heaviest, u[rng.choice(len(u), _CHAINS, p=normalised(log_weights))]])[:_CHAINS]

    proposal = components.proposal(capacity_for(components.size), work.problem.dtype)
    factors = components.chol[components.owners(starts)]
    numbers = map(work.array, (starts, factors, log_evidence, threshold + math.log(10)))
    ends, heights, widths = work.call(stages.scout, work.seed(), work.target, proposal, *numbers, np.int32(steps))
    state.evaluations += _CHAINS * steps
    above = np.flatnonzero(heights > threshold)
    if len(above) == 0:
        return None
    chosen = above[rng.permutation(len(above))[: capacity_for(components.size)]]
    suspects = Components.of(1, ends[chosen], factors[chosen] * widths[chosen, None, None], light_nu(components.dim) / 2)
    return suspects if suspects.size else None
