"""Fresh draws from the frozen proposal, and the verdict on them."""

import math
from typing import Any

import jax
import numpy as np

from .._result import Result, Source
from .._status import MAX_ROUNDING, Status, StopReason
from .._step import StepInfo
from .._target import Faults
from . import stages
from .adaptation import remember
from .components import Components
from .missed_mass import cover, retry
from .stages import Round
from .state import Pooled, Score, State, normalised
from .workspace import Workspace, concatenate

_SHORTFALL = 0.25  # of target_ess
_GROUPS = 8
_GROUP_LIMIT = 33.0  # chi-square with 7 degrees of freedom exceeds this with probability 3e-5
_EARLIER_LIMIT = 6.0  # standard errors
_UNRESOLVED_SHARE = 1e-3
_RUNAWAY = 1e6
_WORTH_RETRYING = (Status.HEAVY_TAILS, Status.BATCHES_DISAGREE)


def draw(work: Workspace) -> None:
    """Draw towards the target ESS, at most doubling the draws so far. Once there, finish or go back to adapting."""
    state, wanted = work.state, work.problem.target_ess
    score = Score.of(concatenate(state.finals)) if state.finals else None
    enough = score is not None and score.ess >= wanted and score.draws >= state.min_draws
    if score is not None and (enough or score.draws >= 4 * work.round_size()):
        if verdict(work)["status"] in _WORTH_RETRYING and not state.noisy and _try_again(work):
            return
        if enough:
            state.phase, state.stop = "done", StopReason.TARGET_ESS.value
            return

    guide = score or (state.history[-1].score if state.history else None)
    missing = (wanted - (score.ess if score else 0)) / max(guide.efficiency if guide else 0, 1e-9)
    missing = max(missing, state.min_draws - (score.draws if score else 0))
    batches = math.ceil(min(missing, max(score.draws if score else 0, 8 * work.round_size())) / state.batch)
    size = work.allowance(batches * state.batch, final=True)
    if size or not state.finals:
        size = size or min(state.batch // 4, work.problem.max_evaluations - state.evaluations)
        state.finals = [*state.finals, work.draw(state.components, size, final=True)]
    else:
        state.phase, state.stop = "done", work.limit_reached().value


def _try_again(work: Workspace) -> bool:
    """The draws that failed show where the mixture is thin, so new components go there."""
    state, drawn = work.state, concatenate(work.state.finals)
    if not state.history or not retry(work):
        return False
    heaviest = drawn.u[np.argsort(-drawn.log_weights)[:4]]
    nearest = state.components.take(state.components.owners(heaviest))
    remember(work, Pooled(drawn.u, drawn.log_target, state.components))
    cover(work, Components.of(1, heaviest, nearest.chol, nearest.nu))
    return True


def verdict(work: Workspace) -> dict[str, Any]:
    """The diagnostics of the final draws, with the most basic of all the checks that fail as the status."""
    state, drawn = work.state, concatenate(work.state.finals)
    n = len(drawn.log_weights)
    # Padded to one of a few lengths, so that another number of draws does not compile again.
    padding = 2**16 * 8 ** math.ceil(math.log(max(n / 2**16, 1), 8)) - n if n < 2**22 else 0
    padded = (
        np.pad(values, (0, padding), constant_values=-np.inf) for values in (drawn.log_weights, drawn.log_density)
    )
    fields = work.call(stages.judge, *padded, work.array(n))
    findings = {Status(int(fields["status"])): True, Status.INFINITE_DENSITY: state.fault_counts[1] > 0}
    if fields["ess"] > 0:
        findings |= {code: True for code, found in _findings(work, drawn, fields).items() if found}
    failed = {code for code, found in findings.items() if found and code != Status.OK}
    if state.noisy:  # it explains heavy tails and a low ESS
        failed -= {Status.HEAVY_TAILS, Status.LOW_ESS, Status.BATCHES_DISAGREE}
    error = math.hypot(fields["log_evidence_se"], _unseen_tail(drawn, float(fields["pareto_k"])))
    return fields | {"status": np.int32(min(failed, default=Status.OK)), "log_evidence_se": work.array(error)}


def _unseen_tail(drawn: Round, k: float) -> float:
    """The share of the mass that a Pareto tail holds beyond the largest draw.

    Above k = 1/2 the weights' own variance understates the error by about this much.
    """
    if not 0.5 < k < math.inf:
        return 0.0
    return float(normalised(drawn.log_weights).max()) * k / max(1 - k, 0.1)


def _findings(work: Workspace, drawn: Round, fields: dict[str, Any]) -> dict[Status, Any]:
    state, problem = work.state, work.problem
    weights = normalised(drawn.log_weights)
    x, info = drawn.x[weights > 0].astype(float), np.finfo(problem.dtype)
    weights = weights[weights > 0]
    mean = weights @ x
    sd = np.sqrt(weights @ (x - mean) ** 2)
    findings = {
        Status.LOW_ESS: fields["ess"] < _SHORTFALL * problem.target_ess,
        Status.BATCHES_DISAGREE: _batches_disagree(state, drawn),
        Status.MISSED_MASS: state.missed or len(drawn.x) < state.min_draws,
        Status.UNCHECKED: not state.checked,
        Status.NOISY_DENSITY: state.noisy,
    }
    troubled = fields["status"] != Status.OK or findings[Status.LOW_ESS] or state.missed
    ran_away = troubled and np.any(sd > _RUNAWAY * (problem.scale + np.abs(problem.position)))
    overflowing = weights @ np.any(np.abs(x) > float(info.max) ** 0.45, 1) > _UNRESOLVED_SHARE
    findings[Status.IMPROPER] = ran_away or overflowing
    if not findings[Status.IMPROPER] and fields["ess"] > 10:
        findings[Status.COARSE_PRECISION] = np.any((info.eps * mean) ** 2 > MAX_ROUNDING * sd**2)
    if problem.bounds is not None:
        findings[Status.UNRESOLVED_BOUND] = weights @ problem.bounds.unresolved(x).any(1) > _UNRESOLVED_SHARE
    return findings


def _batches_disagree(state: State, drawn: Round) -> bool:
    """Whether parts of the final draw differ, or an earlier round saw more mass than it does."""
    n, score = len(drawn.log_weights), Score.of(drawn)
    weights = n * normalised(drawn.log_weights)
    spread = sum(len(group) * (group.mean() - 1) ** 2 for group in np.array_split(weights, min(_GROUPS, n)))
    # An earlier round may have missed mass, but it cannot have invented any.
    earlier = [step.score for step in state.history if step.score.ess > 100]
    lost = any(
        one.log_evidence - score.log_evidence
        > 0.01 + _EARLIER_LIMIT * math.hypot(one.log_evidence_se, score.log_evidence_se)
        for one in earlier
    )
    return lost or spread > _GROUP_LIMIT * max(weights.var(), 1e-6)


def assemble(work: Workspace) -> Result:
    state, dtype, space = work.state, work.problem.dtype, work.target.space
    drawn, components = concatenate(state.finals), state.components
    proposals = jax.tree.map(lambda leaf: leaf[None], components.proposal(components.size, dtype))
    size = max((step.components.size for step in state.history), default=components.size)
    mixtures = [one.mixture(size, dtype) for one in [step.components for step in state.history] or [components]]
    scores: Any = np.array([step.score[1:] for step in state.history], dtype).reshape(-1, len(Score._fields) - 1)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves)[: len(scores)], *mixtures)
    history = StepInfo(**dict(zip(Score._fields[1:], scores.T, strict=True)), mixture=stacked)
    fields: dict[str, Any] = verdict(work) | {
        "samples": space.layout.unflatten(drawn.x),
        "log_weights": drawn.log_weights,
        "log_density": drawn.log_density,
        "mixture": components.mixture(components.size, dtype),
        "history": history,
        "num_steps": np.int32(len(state.history)),
        "num_evaluations": np.asarray(state.evaluations, int if state.evaluations < 2**31 else float),
        "num_dropped": np.int32(state.dropped),
        "aux": drawn.aux,
        "_stop": np.int32(state.stop),
        "_faults": Faults(np.minimum(state.fault_counts, 2**31 - 1).astype(np.int32), work.array(state.fault_points)),
        "_sources": (Source(proposals, work.array([1]), space),),
    }
    return jax.device_put(Result(**fields))
