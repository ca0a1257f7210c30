"""Draw: the verdict on the fresh draws from the frozen proposal, and the result that holds them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._base.arrays import AnyArray, Points, rounded
from .._base.inputs import count_dtype, is_numeric_array
from .._base.modules import replace
from .._mixtures.defensive import DefensiveMixture
from .._mixtures.elliptical import StudentTMixture
from .._mixtures.reshape import light_nu, owners, pad, student_t, take
from .._results.records import Source, StepInfo
from .._results.result import Result
from .._results.summary import host_weights
from .._targets.density import NUDGED_DRAWS
from .._weights.estimates import mean_change, normalised
from .._weights.status import MAX_DATA_BLUR, MAX_ROUNDING, MIN_ESS, Status, StopReason
from .._weights.verdict import diagnose, unseen_tail
from .budget import DEFAULT_ESS
from .check import Check
from .decisions import TRUSTED_ESS, Score, is_crowded, search_is_unfinished
from .engine import Engine
from .find import Search
from .fit import Fit
from .region import Region
from .rewarp import reported
from .round import Round
from .start import Start

_SYMPTOMS = {Status.HEAVY_TAILS, Status.LOW_ESS, Status.BATCHES_DISAGREE}  # which give way to a known cause
_WIDE_WITHOUT_GRADIENT = 50  # dimensions, from which finite differences are the likely cause of a poor result
_SHORTFALL = 0.25  # of target_ess: below it the errors are over twice those asked for
_GROUPS = 8
_GROUP_LIMIT = 33.0  # chi-square with 7 degrees of freedom exceeds this with probability 3e-5
_EARLIER_LIMIT = 6.0  # standard errors
_HEAVY = 10  # times the mean weight
_DOMINANCE = 0.15  # one draw's share of a variance: about ten standard errors at the default ESS
_UNRESOLVED_SHARE = 1e-3
_MOMENT_DRAWS = 2048
_RUNAWAY = 1e6  # an sd, relative to the size of the region


def fit_is_at_fault(engine: Engine, fit: Fit, drawn: Round) -> bool:
    """Whether the draws fail a check that a better fit could mend."""
    fields = diagnose(drawn.log_weights.astype(engine.dtype), drawn.log_target.astype(engine.dtype))
    sound = fields["status"] in (Status.OK, Status.LOW_ESS) and not _is_singular(engine, drawn)
    return fields["status"] == Status.HEAVY_TAILS or (
        sound and _batches_disagree(fit.scores, drawn, engine.budget.target_ess)
    )


def at_heaviest(mixture: StudentTMixture, drawn: Round) -> StudentTMixture:
    """Components at the draws of largest weight, each shaped like the one that is nearest."""
    heaviest = drawn.warp.undo(drawn.u[np.argsort(-drawn.log_weights)[:4]])[0]
    nearest = take(mixture, owners(mixture, heaviest))
    return student_t(1, heaviest, nearest.chol, nearest.nu)


def assemble(engine: Engine, start: Start, search: Search, fit: Fit, check: Check, drawn: Round) -> Result:
    dtype, space, score, target_ess = engine.dtype, engine.region.space, drawn.score, engine.budget.target_ess
    x, log_jacobian = space.constrain(drawn.u.astype(dtype))
    quasi, log_density = drawn.seed is not None, (drawn.log_target - log_jacobian).astype(dtype)
    fields = diagnose(drawn.log_weights.astype(dtype), log_density, quasi=quasi)
    marginal = engine.marginal
    failed = {Status(int(fields["status"]))} - {Status.OK}
    unfinished = search_is_unfinished(search.visits) and not is_crowded(search.modes.log_masses)
    findings: dict[Status, Any] = {
        Status.INFINITE_DENSITY: _is_singular(engine, drawn),
        Status.ZERO_DENSITY: search.area is None,
        Status.LOW_ESS: score.ess < _SHORTFALL * target_ess,
        Status.BATCHES_DISAGREE: _batches_disagree(fit.scores, drawn, engine.budget.target_ess),
        Status.MISSED_MASS: check.missed or (marginal is not None and score.log_evidence < marginal.least_log_evidence),
        Status.UNCHECKED: not check.made,
        Status.NOISY_DENSITY: search.noisy,
        Status.TOO_MANY_MODES: check.crowded,
        Status.UNFINISHED_SEARCH: unfinished or not search.covers(engine.region),
        Status.UNRESOLVED_FUNNEL: start.funnel or check.blind,
    }
    if score.ess > 0:
        troubled = bool(failed) or findings[Status.LOW_ESS] or check.missed
        findings |= _coordinate_findings(engine.region, space.free_part(x), drawn, troubled)
        findings[Status.COARSE_PRECISION] |= _data_are_blurred(engine, drawn)
    failed |= {code for code, found in findings.items() if found}
    if failed & _SYMPTOMS and not engine.target.has_gradient and drawn.u.shape[1] > _WIDE_WITHOUT_GRADIENT:
        failed.add(Status.NEEDS_GRADIENT)
    if search.noisy or check.crowded or unfinished:
        failed -= _SYMPTOMS
    if failed & {Status.UNRESOLVED_FUNNEL, Status.NEEDS_GRADIENT}:  # a larger budget is the wrong remedy
        failed -= {*_SYMPTOMS, Status.MISSED_MASS, Status.UNCHECKED, Status.UNFINISHED_SEARCH}
    reached = score.ess >= target_ess
    stop = StopReason.TARGET_ESS if reached else engine.budget.limit_reached() if score.ess else StopReason.FAILURE
    stop = StopReason.CALLBACK if engine.budget.called_off else stop

    fields |= {
        "samples": space.layout.unflatten(x),
        "log_evidence_se": np.hypot(
            fields["log_evidence_se"], max(unseen_tail(drawn.log_weights, fields["pareto_k"]), check.unseen)
        ),
        "status": np.int32(min(failed, default=Status.OK)),
        "mixture": _one_component(engine, drawn) if engine.marginal else reported(fit.mixture, fit.warp, drawn),
        "history": _history(fit),
        "num_steps": np.int32(len(fit.scores)),
        "num_dropped": np.int32(fit.dropped),
        "_stop": np.int32(stop),
        "_faults": engine.faults,
        "_sources": (_source(engine, drawn),),
    }
    fields = rounded(fields, dtype) | {"num_evaluations": np.asarray(spent := engine.budget.spent, count_dtype(spent))}
    return Result(**jax.device_put(fields), aux=jax.tree.map(_on_device_if_unchanged, drawn.aux))


def _source(engine: Engine, drawn: Round) -> Source:
    space, quasi = engine.region.space, drawn.seed is not None
    if engine.marginal:
        return Source.bridge(space, engine.dtype, quasi)
    warp = None if drawn.warp.is_identity else drawn.warp
    return Source.of(DefensiveMixture(drawn.proposal), replace(space, warp=warp), quasi)


def _on_device_if_unchanged(leaf: np.ndarray) -> AnyArray:
    """A black box's derived quantities may be strings, or float64 with x64 off."""
    fits = is_numeric_array(leaf) and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype
    return jax.device_put(leaf) if fits else leaf


def _one_component(engine: Engine, drawn: Round) -> StudentTMixture:
    """With about the moments of the draws. Where they are few for the dimension, it keeps less of their correlation."""
    frame, p = engine.wide.frame, drawn.u.shape[1]
    if (ess := drawn.score.ess) < MIN_ESS:
        return student_t(1, [frame.origin], np.diag(frame.width), light_nu(p))
    mean, count = normalised(drawn.log_weights) @ drawn.u, min(ess, _MOMENT_DRAWS)
    chosen = drawn.evenly(_MOMENT_DRAWS) - mean
    cov = chosen.T @ chosen / _MOMENT_DRAWS
    cov *= np.where(np.eye(p, dtype=bool), 1, count / (count + p))
    return student_t(1, [mean], np.linalg.cholesky(cov + np.diag(1e-12 * frame.width**2)), light_nu(p))


def _history(fit: Fit) -> StepInfo:
    mixtures = fit.mixtures or (fit.mixture,)
    padded = [pad(one, max(one.num_components for one in mixtures)) for one in mixtures]
    columns: dict[str, Any] = {
        name: np.array([getattr(score, name) for score in fit.scores]) for name in Score._fields[1:]
    }
    return StepInfo(**columns, mixture=jax.tree.map(lambda *leaves: np.stack(leaves)[: len(fit.scores)], *padded))


def _is_singular(engine: Engine, drawn: Round) -> bool:
    """Whether the log density was +inf anywhere but far beyond the mass, where it is only an overflow."""
    if engine.faults.counts[1] != len(engine.infinite) or not len(engine.infinite) or drawn.score.ess == 0:
        return engine.faults.counts[1] > 0
    weights = normalised(drawn.log_weights)
    halfway = (engine.infinite + weights @ drawn.u) / 2
    shares = [_UNRESOLVED_SHARE, 1 - _UNRESOLVED_SHARE]
    low, high = np.quantile(drawn.u, shares, 0, weights=weights, method="inverted_cdf")
    return bool(((low <= halfway) & (halfway <= high)).all(1).any())


def _data_are_blurred(engine: Engine, drawn: Round) -> bool:
    if (nudged := engine.target.nudged()) is None:
        return False
    u, log_target, log_weights = (rows[:NUDGED_DRAWS] for rows in (drawn.u, drawn.log_target, drawn.log_weights))
    return mean_change(log_weights, log_target, nudged.values(u.astype(engine.dtype))[0]) > MAX_DATA_BLUR


def _coordinate_findings(region: Region, x: Points, drawn: Round, troubled: bool) -> dict[Status, Any]:
    """Whether the draws ran away, or crowd more closely than floating point can tell apart."""
    (alive, weights), info = host_weights(drawn.log_weights, "check"), np.finfo(x.dtype)
    x = x[alive].astype(float)
    mean = weights @ x
    sd = np.sqrt(weights @ (x - mean) ** 2)
    ran_away = troubled and np.any(sd > _RUNAWAY * (region.scale + np.abs(region.position)))
    improper = ran_away or weights @ np.any(np.abs(x) > float(info.max) ** 0.45, 1) > _UNRESOLVED_SHARE
    blurred = weights @ weights < 0.1 and np.any((info.eps * mean) ** 2 > MAX_ROUNDING * sd**2)
    bounds = region.space.bounds
    return {
        Status.IMPROPER: improper,
        Status.COARSE_PRECISION: blurred and not improper,
        Status.UNRESOLVED_BOUND: bounds is not None and weights @ bounds.unresolved(x).any(1) > _UNRESOLVED_SHARE,
    }


def _batches_disagree(earlier: Sequence[Score], drawn: Round, target_ess: float) -> bool:
    """Whether parts of the final draw differ, or an earlier round saw more mass than it does."""
    n, score = len(drawn.log_weights), drawn.score
    weights = n * normalised(drawn.log_weights)
    spread = sum(len(group) * (group.mean() - 1) ** 2 for group in np.array_split(weights, min(_GROUPS, n)))
    # An earlier round may have missed mass, but it cannot have invented any.
    gaps = [(one.log_evidence - score.log_evidence, one.log_evidence_se) for one in earlier if one.ess > TRUSTED_ESS]
    lost = any(gap > 0.01 + _EARLIER_LIMIT * math.hypot(error, score.log_evidence_se) for gap, error in gaps)
    if lost or spread > _GROUP_LIMIT * max(weights.var(), 1e-6):
        return True
    # Far out, a weight that log Z hardly notices can make much of a variance. With a usual weight, the tail is real.
    squares = weights[:, None] * (drawn.u - weights @ drawn.u / n) ** 2
    tolerated = _DOMINANCE * max(DEFAULT_ESS / target_ess, 1) ** 0.25
    return bool((squares[weights > _HEAVY] > tolerated * squares.sum(0)).any())
