"""The cheapest rule that is good enough for each group: nodes are doubled until repeats of some shape agree."""

import enum
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.capacity import take_rows
from .adapt import adapted
from .chunk import Chunk, Groups
from .nodes import log_sum_exp
from .rules import BLOCK, Rules, replaced, shapes_for
from .search import find_modes
from .start import first_rules
from .survey import Survey, survey_size
from .tails import diverges, with_bases

_TRIALS = 4  # repeats of each shape, to choose among them
_CONFIRMATIONS = 8  # fresh ones of the winner, which its luck does not flatter
_MIXED_AT = (256, 2048)  # nodes, at which a group that still falls short is offered an adapted mixture
_MOST_COMPONENTS = 8
_NODES_PER_COMPONENT = 64
_ADVANTAGE = 2.5  # by which a mixture must cut the error, since its nodes cost more
_AMPLE = 0.03  # of the tolerance
_ROUNDING = 4  # spacings of floating point at a log integral, below which no error can be pressed


class Fault(enum.IntEnum):
    NONE = 0
    NO_SUPPORT = 1
    DIVERGES = 2


class Fitted(NamedTuple):
    rules: Rules
    log_integral: Float[np.ndarray, "groups"]  # from all the confirmations. NaN where there is a fault
    standard_error: Float[np.ndarray, "groups"]  # of that
    error: Float[np.ndarray, "groups"]  # of one use of the rule
    lost: Float[np.ndarray, "groups"]  # the share of the mass that is too near a bound for any rule
    faults: Int[np.ndarray, "groups"]


def fit(
    chunk: Chunk,
    centre: Float[np.ndarray, "groups p"],
    width: Float[np.ndarray, "groups p"],
    tolerance: float,
    max_nodes: int,
) -> Fitted:
    """The tolerance is for each group."""
    modes = with_bases(chunk, find_modes(chunk, centre, width))
    faults = np.where(modes.count > 0, Fault.NONE, Fault.NO_SUPPORT)
    faults[diverges(chunk, np.arange(len(centre)), take_rows(modes.frames, (slice(None), 0)), width)] = Fault.DIVERGES
    log_integral, standard_error, error, lost = np.full((4, len(centre)), np.nan)
    fitted = Fitted(first_rules(chunk, modes), log_integral, standard_error, error, lost, faults)
    groups = np.flatnonzero(faults == Fault.NONE)
    if len(groups):
        fitted = _refined(chunk, groups, fitted, tolerance, max_nodes)
    is_lost = (faults == Fault.NONE) & ~np.isfinite(fitted.log_integral)
    faults[is_lost] = np.where(fitted.log_integral[is_lost] == np.inf, Fault.DIVERGES, Fault.NO_SUPPORT)
    fitted.log_integral[is_lost] = np.nan
    return fitted


def _refined(chunk: Chunk, groups: Groups, fitted: Fitted, tolerance: float, max_nodes: int) -> Fitted:
    rules = take_rows(fitted.rules, groups)
    p = rules.modes.dim
    survey = Survey.of(chunk, groups, rules, survey_size(p) * rules.count)
    fitted.lost[groups] = survey.lost_at_bounds(chunk, groups)
    nodes = BLOCK
    while len(groups):
        is_last = 2 * nodes > max_nodes
        rules = rules._replace(nodes=np.full(len(groups), nodes))
        rules, errors, values = _best_shape(chunk, groups, rules, survey, tolerance)
        allowed = np.fmax(tolerance, _ROUNDING * np.finfo(chunk.dtype).eps * np.abs(values))
        short = np.flatnonzero(errors > allowed)
        if nodes in _MIXED_AT and len(short):
            most = min(nodes // _NODES_PER_COMPONENT, _MOST_COMPONENTS)
            size = max(survey_size(p), 2 * nodes)
            mixed, fresh = adapted(chunk, groups[short], take_rows(rules, short), most, size)
            survey = survey.replaced(short, fresh)
            errors[short] = np.fmax(errors[short], fresh.unseen(take_rows(rules, short), chunk.num_groups))
            mixed, their_errors, _ = _best_shape(chunk, groups[short], mixed, fresh, tolerance)
            wins = _ADVANTAGE * their_errors < errors[short]
            rules = replaced(rules, short[wins], take_rows(mixed, wins))
            errors[short[wins]] = their_errors[wins]

        hopeful = np.flatnonzero((errors <= allowed) | is_last)
        is_done = np.zeros(len(groups), bool)
        if len(hopeful):
            fitted = _confirmed(chunk, groups[hopeful], *take_rows((rules, survey), hopeful), fitted)
            is_done[hopeful] = (fitted.error[groups[hopeful]] <= allowed[hopeful]) | is_last
        groups, rules, survey = take_rows((groups, rules, survey), ~is_done)
        nodes *= 2
    return fitted


def _best_shape(
    chunk: Chunk, groups: Groups, rules: Rules, survey: Survey, tolerance: float
) -> tuple[Rules, Float[np.ndarray, "groups"], Float[np.ndarray, "groups"]]:
    """Also its error, and a rough log integral."""
    shapes = shapes_for(np.maximum(rules.nodes / rules.count, BLOCK), rules.modes.dim)
    errors = []
    for shape in shapes:
        candidate = rules._replace(shape=shape)
        estimates = chunk.log_integrals(groups, candidate, _TRIALS)
        errors.append(np.hypot(estimates.std(0, ddof=1), survey.unseen(candidate, chunk.num_groups)))
    table = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
    # Of those that are amply good, the widest will last longest as the parameters change.
    best = len(shapes) - 1 - np.maximum(table, _AMPLE * tolerance)[::-1].argmin(0)
    shape = jax.tree.map(lambda *options: np.choose(best, options), *shapes)
    return rules._replace(shape=shape), np.choose(best, table), np.nan_to_num(estimates[0], posinf=0, neginf=0)


def _confirmed(chunk: Chunk, groups: Groups, rules: Rules, survey: Survey, fitted: Fitted) -> Fitted:
    estimates = chunk.log_integrals(groups, rules, _CONFIRMATIONS)
    spread = np.nan_to_num(estimates.std(0, ddof=1), nan=np.inf, posinf=np.inf)
    unseen = survey.unseen(rules, chunk.num_groups)
    fitted.log_integral[groups] = log_sum_exp(estimates, 0) - np.log(_CONFIRMATIONS)
    fitted.error[groups] = np.hypot(spread, unseen)
    fitted.standard_error[groups] = np.hypot(spread / np.sqrt(_CONFIRMATIONS), unseen)
    return fitted._replace(rules=replaced(fitted.rules, groups, rules))
