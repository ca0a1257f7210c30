"""Look for mass that the frozen mixture misses, which its own draws cannot show.

Markov chains, drawn towards large weights, find places that the proposal all but ignores. A second mixture, adapted to
those places alone, then measures by importance sampling how much they hold.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._modes import light_nu
from . import stages
from .adaptation import ADAPTATION_SHARE, fit, lost_modes, refit, remember
from .components import Components
from .state import Pooled, normalised
from .workspace import Workspace

_CHECK_SHARE = 0.9  # of the budgets
_CHAINS = 64
_STEP_RANGE = (24, 600)
_MIN_STEPS = 4
_PROBE_ROUNDS = 4
_TOLERATED_MASS = 0.005
_TOLERATED_VARIANCE = 0.05  # of any coordinate
_TRACE = 0.02  # of what is tolerated: a first measurement below this is not refined


class _Yardstick(NamedTuple):
    """The frozen proposal and the posterior as its last round saw it."""

    components: Components
    log_evidence: float
    mean: Float[np.ndarray, "p"]
    variance: Float[np.ndarray, "p"]

    def shortfall(self, pooled: Pooled) -> Float[np.ndarray, "n"]:
        """Log weights under the frozen proposal, relative to the evidence."""
        return _log_weights(pooled._replace(components=self.components)) - self.log_evidence

    def harm(self, probe: Pooled, threshold: float) -> float:
        """What lies where the shortfall exceeds the threshold, as a multiple of what is tolerated."""
        ignored = self.shortfall(probe) > threshold
        masses = np.exp(np.minimum(_log_weights(probe)[ignored] - self.log_evidence, 50)) / len(probe.u)
        variance = np.max(masses @ (probe.u[ignored] - self.mean) ** 2 / self.variance)
        return float(np.fmax(masses.sum() / _TOLERATED_MASS, variance / _TOLERATED_VARIANCE))


def _log_weights(pooled: Pooled) -> Float[np.ndarray, "n"]:
    log_weights = pooled.log_target - pooled.components.proposal_log_prob(pooled.u)
    return np.where(np.isfinite(log_weights), log_weights, -np.inf)


def check(work: Workspace) -> None:
    state = work.state
    state.phase, state.checked, state.missed, state.min_draws = "draw", False, False, 0
    wanted = np.clip(0.1 * state.evaluations / _CHAINS, *_STEP_RANGE)
    steps = (work.allowance(_CHAINS * wanted + state.batch, _CHECK_SHARE) - state.batch) // _CHAINS
    if not state.pool or steps < _MIN_STEPS or not np.isfinite(log_weights := _log_weights(state.pool[-1])).any():
        return
    state.checked = True
    if state.noisy:  # chains would stick wherever the noise happened to be large
        return

    last, u, weights = state.history[-1].score, state.pool[-1].u, normalised(log_weights)
    yardstick = _Yardstick(state.components, last.log_evidence, weights @ u, weights @ (u - weights @ u) ** 2)
    # Where weights are this large, the tolerated mass would get no more than one of the final draws.
    planned = min(max(work.problem.target_ess, 10_000) / max(last.efficiency, 1e-9), work.problem.max_evaluations)
    threshold = math.log(max(_TOLERATED_MASS * planned, 10))
    suspects = _suspects(work, yardstick, u, log_weights, threshold, steps)
    if suspects is None:
        return
    probe = _probe(work, yardstick, suspects, threshold)

    # More final draws reach thinner places. That is the remedy while it is cheaper than adapting further.
    affordable = work.allowance(2 * state.evaluations - 4 * planned)
    for doublings in range(int(math.log2(max(affordable / planned, 1))) + 1):
        if yardstick.harm(probe, threshold + doublings * math.log(2)) <= 1:
            state.min_draws = int(planned * 2**doublings) if doublings else 0
            return
    state.missed = True
    if retry(work):
        remember(work, probe)
        cover(work, probe.components)


def _suspects(
    work: Workspace, yardstick: _Yardstick, u: np.ndarray, log_weights: np.ndarray, threshold: float, steps: int
) -> Components | None:
    """Components at the chains that end on a weight above the threshold, and at any mode that has been lost."""
    components, rng = yardstick.components, work.rng()
    capacity = work.capacity(components.size)
    # Every component sends a chain, since a minor one may stand at the mouth of a long ridge.
    centres = rng.permutation(components.mu)[: _CHAINS // 2]
    starts = np.resize(np.concatenate([centres, u[np.argsort(-log_weights)[:_CHAINS]]]), (_CHAINS, components.dim))
    factors = components.chol[components.owners(starts)]
    numbers = map(work.array, (starts, factors, yardstick.log_evidence, threshold + math.log(10)))
    proposal = components.proposal(capacity, work.problem.dtype)
    ends, heights, widths = work.call(stages.scout, work.seed(), work.target, proposal, *numbers, np.int32(steps))
    work.state.evaluations += _CHAINS * steps

    chosen = rng.permutation(np.flatnonzero(heights > threshold))
    found = Components.of(1, ends[chosen], factors[chosen] * widths[chosen, None, None], light_nu(components.dim) / 2)
    if (lost := lost_modes(work, yardstick.log_evidence)) is not None:
        found = lost.take(slice(capacity // 2)).joined(found, 0.5)
    return found.take(slice(capacity)) if found.size else None


def _probe(work: Workspace, yardstick: _Yardstick, suspects: Components, threshold: float) -> Pooled:
    """Draws from the places that the proposal ignores. A poor fit to them could only understate their mass."""
    pool: list[Pooled] = []
    size, previous = work.state.batch if work.state.level == 0 else work.round_size(), 0.0
    while True:
        drawn = work.draw(suspects, max(work.allowance(size, _CHECK_SHARE), 1))
        probe = Pooled(drawn.u, drawn.log_target, suspects)
        harm = yardstick.harm(probe, threshold)
        harmless = harm < _TRACE or (harm < 0.5 and harm < 2 * previous)  # tiny, or small and no longer growing
        if harmless or len(pool) + 1 == _PROBE_ROUNDS or work.allowance(size, _CHECK_SHARE) < size:
            return probe
        previous = harm
        # The part of the target that the proposal does not supply, with a soft edge.
        unsupplied = -np.logaddexp(0, 2 * (threshold - 1 - yardstick.shortfall(probe)))
        pool.append(probe._replace(log_target=probe.log_target + unsupplied))
        if (outcome := fit(work, suspects, pool)) is None:
            return probe
        suspects = outcome[0]


def retry(work: Workspace) -> bool:
    """Go back to adapting, if there is room for that and for another final draw."""
    state, size = work.state, 2 * work.round_size()
    needed = int(size + 1.5 * work.problem.target_ess / max(state.history[-1].score.efficiency, 1e-9))
    if work.allowance(size, ADAPTATION_SHARE) < size and work.allowance(2 * needed) < 2 * needed:
        return False
    state.attempts += 1
    state.phase, state.stretch_start, state.finals = "adapt", len(state.history), []
    full = state.components.size > 0.9 * work.capacity()
    if state.level < 2 and (full or state.attempts > 1 + 3 * state.level):
        state.level += 1
    return True


def cover(work: Workspace, additions: Components) -> None:
    state = work.state
    room = work.capacity(work.num_modes() + 4)
    additions = additions.reduced(max(room // 4, min(room - state.components.size, room // 2)))
    state.components = state.components.reduced(room - additions.size).joined(additions, 0.1)
    refit(work)
